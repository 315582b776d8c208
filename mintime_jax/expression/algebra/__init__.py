"""Exact algebra on a formula."""
