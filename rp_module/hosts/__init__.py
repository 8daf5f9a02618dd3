"""What runs inside a SIP server."""
