"""Finds ranges from healthy logs."""
