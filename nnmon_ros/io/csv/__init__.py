"""Logs and results as CSV files."""
