"""Lower bounds: proofs that a value function satisfies both inequalities everywhere."""
