"""The operator's own names, which end up in metric labels, log lines and store keys."""

import re

from rp_module.policy.faults import BadValueError, shown

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}")


def plain_name(text: str) -> str:
    if not _NAME.fullmatch(text):
        raise BadValueError(
            f"{shown(text)} cannot be used as a name", "use up to 64 letters, digits and _ . -"
        )
    return text
