"""What a healthy controller can command, and the test of what it did."""
