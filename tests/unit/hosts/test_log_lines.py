import socket
import subprocess
import sys

PROGRAM = """
import ctypes
from rp_module.hosts.startup import write_whole_lines
libc = ctypes.CDLL(None)
stderr = ctypes.c_void_p.in_dll(libc, "stderr")
libc.fputs(b"before\\n", stderr)
write_whole_lines()
for piece in (b"a" * 300, b"b\\n", b"c\\n"):
    libc.fputs(piece, stderr)
"""


def test_each_line_of_the_servers_log_is_one_write():
    ours, its = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with ours:
        with its:
            subprocess.run([sys.executable, "-c", PROGRAM], stderr=its, check=True)
        writes = list(iter(lambda: ours.recv(4096), b""))
    assert writes == [b"before\n", b"a" * 300 + b"b\n", b"c\n"]
