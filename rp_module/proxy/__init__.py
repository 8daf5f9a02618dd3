"""Carries decisions and actions out on either host, in a file for each thing that arrives."""
