"""`solve` and `solve_batch`: the list of methods, checkpoints and reports."""
