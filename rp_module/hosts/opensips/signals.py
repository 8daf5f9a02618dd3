"""OpenSIPS's means for overload signalling. It cannot add to its own Via, so it is no client."""

import re

from rp_module.hosts.opensips.script import Script

_SPECIAL = re.compile(r"[\\^$.|?*+()\[{]")


def replace_via(script: Script, text: str, replacement: str) -> None:
    """Left to the cfg: called from here, `replace` would never free its compiled pattern."""
    script.set_pseudoVar("$avp(_rp_via_pattern)", _SPECIAL.sub(r"\\\g<0>", text))
    script.set_pseudoVar("$avp(_rp_via)", replacement)
