"""The demo in Gazebo."""
