"""The checks of `rpctl doctor`. They read, and change nothing."""
