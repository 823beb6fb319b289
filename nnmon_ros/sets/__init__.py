"""Intervals and zonotopes, rounded outward."""
