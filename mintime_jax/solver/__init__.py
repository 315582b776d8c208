"""`solve`, `solve_batch`, the loop, and the strategies that it gives its effort to."""
