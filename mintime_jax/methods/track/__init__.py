"""Bounds from one state alone: it has to get to the target, and can go only so fast."""
