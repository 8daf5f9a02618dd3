"""Where the files that ship beside the code are: in the wheel, or in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
SHIPPED = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parent
INCLUDE = "resource-priority.cfg"
OPENSIPS_ROUTES = "rp-routes.cfg"  # all of its include but the loadmodule lines
