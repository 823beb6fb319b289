"""The flight recorder. Only `recorder.py` runs in the node; the rest is a process of its own.

A thread would take turns with the cycles for Python's lock. That process imports no numerics.
"""
