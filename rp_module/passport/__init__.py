"""Signed priority: the rph and sph claims of RFC 8443 and RFC 9027."""
