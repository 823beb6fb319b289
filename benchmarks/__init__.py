"""Benchmarks. Each module with a `main` is a topic, and prints Markdown tables."""

import nnmon_ros  # noqa: F401  (first, to turn onnxruntime's telemetry off)
