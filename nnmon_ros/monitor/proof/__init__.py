"""Proofs of the constraints, now and ahead."""
