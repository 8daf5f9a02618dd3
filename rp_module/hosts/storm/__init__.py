"""Overload control in the timer process: it watches the queues and carries out orders."""
