"""`bounds.method: milp`, the paper's method."""
