"""A small user agent, for test calls, the demo and the benchmarks. It carries no media."""
