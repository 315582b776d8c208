"""The user's functions as graphs of scalar operations, and what can be read off them."""
