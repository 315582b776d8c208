"""Estimates: a value function that satisfies both inequalities wherever they were sampled."""
