"""SIP grammar: r-values, namespaces, URIs, messages and SDP. No policy."""
