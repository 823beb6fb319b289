"""Replay, calibration, checks and plots. None of it needs ROS."""
