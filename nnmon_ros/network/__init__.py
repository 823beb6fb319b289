"""The ONNX reader, running the controller, and bounds on its outputs."""

from nnmon_ros.network.bounds import Bounds, RangeFinder, output_range
from nnmon_ros.network.graph import Network
from nnmon_ros.network.onnx.reader import load_network

__all__ = ["Bounds", "Network", "RangeFinder", "load_network", "output_range"]
