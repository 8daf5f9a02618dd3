"""The two adapters, and their start. They are the only users of the servers' APIs."""
