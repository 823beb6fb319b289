"""Gain design and the state estimators."""
