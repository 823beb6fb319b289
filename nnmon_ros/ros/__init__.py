"""All that imports rclpy: the monitor node, and the demos."""
