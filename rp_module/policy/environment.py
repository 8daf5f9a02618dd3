"""`${NAME}` in a policy, which keeps passwords out of the file."""

import os
import re
from urllib.parse import quote

from rp_module.policy.faults import BadValueError

_VARIABLE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*)\}")


def expand(template: str) -> str:
    """In a URL's user name or password, a value is escaped so that any character may occur."""
    scheme_end, userinfo_end = template.find("://"), template.rfind("@")

    def substitute(match: re.Match[str]) -> str:
        if (value := os.environ.get(match[1])) is None:
            raise BadValueError(
                f"the environment variable {match[1]} is not set",
                "set it for the process that loads the policy",
            )
        in_userinfo = 0 <= scheme_end < match.start() < userinfo_end
        return quote(os.fsencode(value), safe="") if in_userinfo else value

    return _VARIABLE.sub(substitute, template)
