"""The strategy that fits and proves ever larger bases."""
