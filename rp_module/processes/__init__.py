"""What the server's processes use to start and work together: locks, queues and children."""
