"""Call records: what the server's processes report, and the lines that the keeper makes of it."""
