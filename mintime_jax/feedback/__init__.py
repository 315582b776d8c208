"""The feedback law, and running it in closed loop."""
