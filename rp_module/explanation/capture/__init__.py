"""SIP messages in a packet capture."""
