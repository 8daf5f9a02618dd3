"""SIP messages in text that was copied from a tool, a log, a mail or a chat."""
