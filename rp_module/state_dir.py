"""The state directory: one server's own, and closed to other users."""

import fcntl
import os
import secrets
import time
from pathlib import Path

from rp_module.errors import OperatorError

_HANDOVER_SECONDS = 3.0  # for the server before this one to finish stopping


def claim_state_dir(state_dir: Path) -> int:
    """Create and lock it. The lock lasts as long as the returned descriptor."""
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        if state_dir.stat().st_mode & 0o1000:
            raise OperatorError(f"{state_dir} is shared with other users; name one inside it")
        state_dir.chmod(0o700)
        lock = os.open(state_dir / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise OperatorError(
            f"cannot use {state_dir} as the state directory ({error.strerror}); "
            "name a directory that this user owns or may create"
        ) from None
    patience = time.monotonic() + _HANDOVER_SECONDS
    while not try_lock(lock):
        if time.monotonic() > patience:
            os.close(lock)
            raise OperatorError(
                f"another server is using the state directory {state_dir}; "
                "stop it or give this one a directory of its own"
            )
        time.sleep(0.05)
    secret = state_dir / "secret"
    if not secret.exists() or not read_secret(state_dir):
        secret.touch(0o600)
        secret.write_text(secrets.token_hex(16))
    return lock


def read_secret(state_dir: Path) -> str:
    """The key of the dialog tokens."""
    return (state_dir / "secret").read_text().strip()


def try_lock(descriptor: int) -> bool:
    """Take the file's exclusive lock, unless another process holds a lock on it."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
