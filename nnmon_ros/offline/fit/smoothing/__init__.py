"""Finds the states, noise and disturbances that explain a log."""
