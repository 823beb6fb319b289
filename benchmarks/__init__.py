"""Benchmarks. Each module with a `main` is a topic, and prints Markdown tables."""
