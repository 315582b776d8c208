"""Linear programs over a relaxation of all paths. They suggest dual vectors, and prove nothing."""
