"""What stops a command or a start, and is no fault of the program."""


class OperatorError(Exception):
    """The message gives the operator the cause and the remedy."""
