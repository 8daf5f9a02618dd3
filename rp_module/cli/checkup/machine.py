"""The checks that hold for any server: Python, the state directory, the kernel."""

import os
import pwd
import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from rp_module.cli.checkup.finding import Finding, fault, ok, warning
from rp_module.errors import OperatorError
from rp_module.keeper.control import ask
from rp_module.overload.socket_filter import WANTED_OPTION_MEMORY
from rp_module.overload.sockets import WANTED_BUFFER

NET_CORE = Path("/proc/sys/net/core")
_KERNEL_LIMITS = (
    (
        "rmem_max",
        WANTED_BUFFER,
        "without root the kernel may drop priority calls in a storm before overload control starts",
    ),
    (
        "optmem_max",
        WANTED_OPTION_MEMORY,
        "in the worst storms the workers must read long requests that the kernel could drop",
    ),
)
_STALLED_SECONDS = 2.0


def check_python(module: Path) -> Iterator[Finding]:
    """`module` is the server's shared object that embeds Python."""
    linked = re.search(rb"libpython(3\.\d+)", module.read_bytes())
    if linked is None:
        return
    embedded, own = linked[1].decode(), "{}.{}".format(*sys.version_info)
    if embedded == own:
        yield ok(f"{module.stem} and rpctl both use Python {own}")
    else:
        yield fault(
            f"{module.stem} embeds Python {embedded}, but rpctl is installed for {own}",
            f"install rpctl in an environment made with /usr/bin/python{embedded} -m venv",
        )
    first = shutil.which("python3")
    system = Path(f"/usr/bin/python{embedded}")
    if first and system.exists() and Path(first).resolve() != system.resolve():
        yield warning(
            f"the first python3 on PATH is {first}, and a server started from here would take its "
            "standard library until resource_priority is imported",
            "start the server with PATH=/usr/bin:/usr/sbin, as rpctl serve does",
        )


def check_state_dir(state_dir: Path, user: pwd.struct_passwd) -> Iterator[Finding]:
    name = user.pw_name
    nearest = next(path for path in (state_dir, *state_dir.parents) if os.access(path, os.F_OK))
    status = nearest.stat()
    above = (path for path in state_dir.parents if os.access(path, os.F_OK))
    closed = [path for path in above if not _may(user, path, os.X_OK)]
    if closed or not nearest.is_dir():
        yield fault(
            f"{name} cannot reach {state_dir} through {closed[-1] if closed else nearest}",
            "choose another --state-dir, such as /var/lib/resource-priority",
        )
    elif nearest != state_dir and _may(user, nearest, os.W_OK | os.X_OK):
        yield ok(f"{name} can create the state directory {state_dir}")
    elif nearest != state_dir:
        yield fault(
            f"{name} cannot create the state directory {state_dir}",
            f"as root: install -d -m 700 -o {name} {state_dir}",
        )
    elif status.st_mode & 0o1000:
        yield fault(f"{state_dir} is shared with other users", "name a directory inside it")
    elif user.pw_uid and not _owns_all(user, state_dir):
        yield fault(
            f"{name} cannot write all of the state directory {state_dir}",
            f"as root: chown -R {name}: {state_dir} && chmod -R u+rwX {state_dir}",
        )
    elif status.st_mode & 0o077:
        yield warning(f"other users may look into {state_dir}", f"chmod 700 {state_dir}")
    else:
        yield ok(f"{name} can write the state directory {state_dir}")


def check_readable(file: Path, user: pwd.struct_passwd) -> Iterator[Finding]:
    if user.pw_uid == os.geteuid() or not os.access(file, os.F_OK):
        return
    closed = [path for path in file.resolve().parents if not _may(user, path, os.X_OK)]
    if closed or not _may(user, file, os.R_OK):
        yield fault(
            f"{user.pw_name} cannot read {file}",
            f"move it, or open {closed[-1] if closed else file} to that user",
        )


def _may(user: pwd.struct_passwd, path: Path, wanted: int) -> bool:
    if user.pw_uid == os.geteuid():
        return os.access(path, wanted)
    status = path.stat()
    in_group = status.st_gid in os.getgrouplist(user.pw_name, user.pw_gid)
    shift = 6 if status.st_uid == user.pw_uid else 3 if in_group else 0
    return not user.pw_uid or status.st_mode >> shift & wanted == wanted


def _owns_all(user: pwd.struct_passwd, directory: Path) -> bool:
    if directory.stat().st_uid != user.pw_uid or not _may(user, directory, os.W_OK):
        return False
    readable = os.access(directory, os.R_OK)
    return not readable or all(path.lstat().st_uid == user.pw_uid for path in directory.iterdir())


def check_kernel_limits() -> Iterator[Finding]:
    for name, wanted, effect in _KERNEL_LIMITS:
        try:
            limit = int((NET_CORE / name).read_text())
        except OSError:  # a container's network namespace hides it
            continue
        if limit >= wanted:
            yield ok(f"net.core.{name} is {limit}")
        else:
            yield warning(
                f"net.core.{name} is {limit}, so {effect}",
                f"sysctl -w net.core.{name}={wanted}, and keep it in /etc/sysctl.d",
            )


def check_running_server(state_dir: Path) -> Iterator[Finding]:
    try:
        status = ask(state_dir, "status")
    except OperatorError:
        yield ok(f"no server answers in {state_dir}, so none was examined")
        return
    if status["timer_age"] > _STALLED_SECONDS:
        yield fault(
            f"the server's timer has not run for {status['timer_age']:.0f} s, so queues, "
            "preemption and overload control stand still",
            "restart the server, and look in its log for what blocked the timer",
        )
    else:
        yield ok(f"a server runs policy generation {status['generation']} in {status['mode']} mode")
    if error := status.get("reload_error"):
        yield fault(
            f"the last reload failed, and so will the next start: {error}",
            "correct that, and run rpctl reload until it succeeds",
        )
    if (records := status.get("records")) and records["problem"]:
        yield fault(records["problem"], "let the server's user write there, or free some space")
    elif records and records["lost"]:
        yield warning(
            f"{records['lost']} call records were lost since the start",
            "see rp_records_lost_total for the cause",
        )
    if (cluster := status["cluster"]) and not cluster["connected"]:
        yield warning(
            f"node {cluster['node']} is on its own: {cluster['problem']}",
            "start Redis or correct cluster.redis",
        )
