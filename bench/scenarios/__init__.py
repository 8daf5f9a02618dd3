"""One module for each scenario. Its `measure` yields the figures."""
