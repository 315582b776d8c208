"""What several methods need to find a path: rollouts, scales, and obstacles as half-spaces."""
