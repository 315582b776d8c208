"""The strategies that lower the upper bound."""
