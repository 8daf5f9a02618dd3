"""A small user agent, for `rpctl call`, the demo and the benchmarks. It carries no media."""
