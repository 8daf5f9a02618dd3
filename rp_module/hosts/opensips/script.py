"""The script's variables and functions, through the message object that OpenSIPS hands over.

Names and arguments here never hold text from the wire: OpenSIPS would expand a `$` in them.
Reading a `$shv` that holds a string leaks shared memory, so the cfg copies it to a `$var` first.
"""

from typing import Protocol

from rp_module.sip.message import decode

_LONGEST_READ = 4095  # bytes; get_pseudoVar gives nothing of a longer value
_CHUNK = 2000


class Script(Protocol):
    """OpenSIPS's message object. Give every optional argument of a function, if only as None."""

    def get_pseudoVar(self, template: str, /) -> str: ...  # noqa: N802

    def set_pseudoVar(self, name: str, value: str, /) -> None: ...  # noqa: N802

    def call_function(self, name: str, /, *arguments: str | None) -> int: ...

    def rewrite_ruri(self, uri: str, /) -> None: ...

    def set_dst_uri(self, uri: str, /) -> None: ...


def read(script: Script, variable: str) -> str:
    """Empty for NULL. OpenSIPS raises on bytes that are not UTF-8, but the exception holds them."""
    try:
        text = script.get_pseudoVar(variable)
    except UnicodeDecodeError as error:
        return decode(error.object)
    return "" if text == "<null>" else text


def read_whole(script: Script, name: str, length: int) -> str:
    """A variable of a known length in bytes, however long it is and whatever it holds."""
    if length <= _LONGEST_READ:
        text = read(script, f"${name}")
        # A NUL ends the value early, and must not hide the header lines after it.
        if len(text) == length:
            return text
    chunks = (
        script.get_pseudoVar(f"$({name}{{s.substr,{start},{_CHUNK}}}{{s.encode.hexa}})")
        for start in range(0, length, _CHUNK)
    )
    return decode(bytes.fromhex("".join(chunks)))


def read_long(script: Script, name: str) -> str:
    length = read(script, f"$({name}{{s.len}})")
    return read_whole(script, name, int(length)) if length else ""
