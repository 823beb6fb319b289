"""From samples to observations."""
