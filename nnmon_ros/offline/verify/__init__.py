"""Decides before a drive whether the loop keeps its constraints, from anywhere in `initial`."""
