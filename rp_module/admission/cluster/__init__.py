"""The ledger of several nodes that share their pools through Redis."""
