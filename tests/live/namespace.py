"""Runs a test again in a network namespace of its own: loopback, and no way out."""

import fcntl
import os
import socket
import struct
import subprocess
import sys

_INSIDE = "RP_TEST_IN_NAMESPACE"
_SIOCSIFFLAGS, _IFF_UP = 0x8914, 1
_RESOLVER = "nameserver 127.0.0.1\noptions timeout:10 attempts:2\n"


def enter(request, directory):
    """True in the run that is inside. The one outside has then waited for that one to pass."""
    if _INSIDE in os.environ:
        with socket.socket() as control:
            fcntl.ioctl(control, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
        return True
    resolver = directory / "resolv.conf"
    resolver.write_text(_RESOLVER)
    command = [
        *("unshare", "--net", "--mount", *(["--map-root-user"] if os.geteuid() else [])),
        *("sh", "-ec", 'mount --bind "$0" /etc/resolv.conf; exec "$@"', resolver),
        *(sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", request.node.nodeid),
        f"--basetemp={directory / 'in'}",
    ]
    inside = subprocess.run(
        command,
        env=os.environ | {_INSIDE: "yes"},
        cwd=request.config.rootpath,
        capture_output=True,
        text=True,
    )
    assert inside.returncode == 0 and "1 passed" in inside.stdout, inside.stdout + inside.stderr
    return False
