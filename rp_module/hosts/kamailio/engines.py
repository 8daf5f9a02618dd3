"""Attaches the module to a KEMI script in Lua or JavaScript that has not done so itself.

Under those engines Kamailio runs none of the include's timer, reply, branch and failure routes,
but looks for functions of the script. kamailio/kemi.lua and kemi.js supply them.
"""

import json

import KSR

from rp_module.hosts.kamailio.ksr import L_BUG
from rp_module.shipped import SHIPPED

_PROC_MAIN, _PROC_TCP_MAIN = 0, -4  # they run no script


def attach_scripts(rank: int) -> None:
    """Call it as each process starts. The engines have then loaded their scripts."""
    if rank in (_PROC_MAIN, _PROC_TCP_MAIN):
        return
    if KSR.kx.ifdef("MOD_app_lua"):
        _run("app_lua", "dofile", "kemi.lua")
    if KSR.kx.ifdef("MOD_app_jsdt"):
        _run("app_jsdt", "require", "kemi.js")


def _run(module: str, loader: str, file: str) -> None:
    path = json.dumps(str(SHIPPED / "kamailio" / file), ensure_ascii=False)
    # A module that has loaded no script logs an error, and there is no asking whether it has.
    KSR.kex.setdebug(L_BUG)
    getattr(KSR, module).runstring(f"KSR.kex.resetdebug(); {loader}({path})._attach_unasked()")
    KSR.kex.resetdebug()
