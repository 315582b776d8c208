"""Every check that a bound rests on, and the arithmetic that they share."""
