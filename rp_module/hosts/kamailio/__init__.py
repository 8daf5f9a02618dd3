"""The Kamailio adapter: the only user of KSR."""
