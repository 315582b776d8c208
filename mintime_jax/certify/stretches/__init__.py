"""The checkers of bounds that span several stretches."""
