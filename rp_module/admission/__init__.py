"""Pools, queues, preemption and overload."""
