"""From a request and a policy to a decision. Pure: no host, clock, file or socket."""
