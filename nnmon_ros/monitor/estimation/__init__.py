"""What follows the state from cycle to cycle."""
