"""The typed policy, its loader and its authorization tables."""
