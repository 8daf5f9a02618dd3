"""A call's dialog, states and events. Pure: time comes in, and actions go out as data."""
