"""One machine's ledger, in LMDB."""
