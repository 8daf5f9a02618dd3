"""A small user agent, for `rpctl call`, the demo and the tests. It carries no media."""
