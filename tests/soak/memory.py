"""What a server holds, in bytes."""

import re
import subprocess
from pathlib import Path

from rp_module.cli.proxy_setup import find_server
from rp_module.shipped import SHIPPED

_FIRST_MODULE = re.compile("^(?=loadmodule)", re.MULTILINE)


def private_memory(proxy):
    """Of each process: the server's own heap and Python's."""
    statuses = {pid: Path(f"/proc/{pid}/status").read_text() for pid in proxy.processes()}
    return {
        pid: int(re.search(r"RssAnon:\s*(\d+)", text)[1]) << 10 for pid, text in statuses.items()
    }


def ledger_size(proxy):
    return (proxy.state_dir / "ledger" / "data.mdb").stat().st_blocks * 512


def inspectable_kamailio():
    """Options for a Proxy. From outside, only the most that shared memory ever held shows."""
    example = (SHIPPED / "kamailio" / "examples" / "native.cfg").read_text()
    modules = 'loadmodule "kex.so"\nloadmodule "ctl.so"\nmodparam("ctl", "binrpc", "unix:ctl")\n'
    config = _FIRST_MODULE.sub(modules, example, count=1)
    return {"way": "native", "config": config, "options": ("-m", 512, "-x", "tlsf", "-X", "tlsf")}


def kamcmd(kamailio, *words):
    line = [find_server("kamcmd"), "-s", "unix:ctl", *words]
    return subprocess.check_output(line, cwd=kamailio.directory, text=True, timeout=30)


def shared_memory(kamailio):
    """While no call is up."""
    return int(re.search(r"\bused: (\d+)", kamcmd(kamailio, "core.shmmem"))[1])
