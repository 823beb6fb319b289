"""All that imports rclpy: the monitor node, and the demo's plant and controller."""
