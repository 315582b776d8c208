"""Exact algebra on a formula, which the tube and the squares share."""
