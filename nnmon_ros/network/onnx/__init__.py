"""Reads a network from an ONNX file."""
