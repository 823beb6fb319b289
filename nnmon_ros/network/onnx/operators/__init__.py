"""The ONNX operators that are read, by kind."""
