"""Text from the wire must not steer the terminal."""


def printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)[1:-1]
