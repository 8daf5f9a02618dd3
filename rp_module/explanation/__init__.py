"""What a policy would do with a request, worked out without a server."""
