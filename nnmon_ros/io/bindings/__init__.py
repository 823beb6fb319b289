"""From messages to samples."""
