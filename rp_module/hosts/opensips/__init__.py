"""The OpenSIPS adapter: the only user of its python module."""
