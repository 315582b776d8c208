"""The check and the proof behind `upper_bound`."""
