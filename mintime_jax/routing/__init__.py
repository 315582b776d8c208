"""From a forecast and a boat to a `Problem`, and from its solution to a route for people."""
