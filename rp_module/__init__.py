"""SIP call priority for Kamailio and OpenSIPS."""
