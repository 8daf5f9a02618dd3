"""Overload control: detection, the budget, the socket filter and peers' rates."""
