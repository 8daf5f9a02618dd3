"""Each section of a validated policy file, checked against the others and compiled."""
