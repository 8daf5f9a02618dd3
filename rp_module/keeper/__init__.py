"""The process beside the SIP workers: it compiles the policy, fetches and reports."""
