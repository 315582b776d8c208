"""The check behind `upper_bound`."""
