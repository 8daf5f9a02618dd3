"""Overload control: detection, the budget, the socket filter, peers' rates and signalling."""
