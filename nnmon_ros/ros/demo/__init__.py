"""The demos' plant, controller and plots. The monitor node imports none of them."""
