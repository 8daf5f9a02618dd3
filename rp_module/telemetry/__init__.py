"""What the module tells of itself: counters, metrics and the log."""
