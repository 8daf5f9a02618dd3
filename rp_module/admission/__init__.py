"""Pools, queues and preemption: their rules, and the two stores that keep the calls."""
