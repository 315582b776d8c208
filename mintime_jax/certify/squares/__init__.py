"""The checker of the squares: a polynomial costate, and sums of squares that bear it out."""
