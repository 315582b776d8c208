"""The certificate that is a value function, and its checkers."""
