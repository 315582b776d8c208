"""The `mintime` command."""
