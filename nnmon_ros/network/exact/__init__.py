"""Methods that tighten the relaxation until it is exact, or time is up."""
