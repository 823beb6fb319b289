"""One table of keys, from which come validation, ROS declarations and the docs page."""

from nnmon_ros.config.build import build_config, load_config
from nnmon_ros.config.schema import Config

__all__ = ["Config", "build_config", "load_config"]
