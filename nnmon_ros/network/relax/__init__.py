"""Bounds without search: intervals and linear relaxations."""
