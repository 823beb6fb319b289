"""YAML as ROS reads it."""
