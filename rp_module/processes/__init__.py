"""What the server's processes use to work together: locks, queues and short-lived children."""
