"""Opens the embedded store's files, and replaces them when they cannot be trusted."""

import fcntl
import json
import logging
import marshal
import os
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import lmdb

from rp_module.admission.embedded import contacts, disk_space, records
from rp_module.admission.embedded.clock import Clock, stored_lag
from rp_module.admission.embedded.records import FORMAT, TIME, Entry
from rp_module.admission.ledger import LedgerError
from rp_module.processes.forked import Forked
from rp_module.state_dir import try_lock

log = logging.getLogger(__name__)

_MOST_READERS = 2048
_LOCK_FILE_SIZE = 64 * _MOST_READERS + 4096  # a cache line for each, and a header
_MARSHALLED = (
    records.EVENT,
    records.HEADER,
    records.PROTECTED,
    records.QUEUE,
    records.RULES,
    records.TOTALS,
    records.TOKEN,
    records.VICTIM,
)


def boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


class LedgerFile:
    """The open LMDB file. LMDB allows a process one handle on it, so its ledgers share this."""

    def __init__(self, directory: Path, window: float) -> None:
        self.directory = directory
        self.users = 0
        self.pid = os.getpid()
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The gate admits one opener at a time. Whoever has the store open shares the lock on the
        # directory, so an opener that can have it alone may inspect and replace the files.
        with ExitStack() as opening, ExitStack() as opened:
            gate = os.open(directory / "gate", os.O_CREAT | os.O_RDWR, 0o600)
            opening.callback(os.close, gate)
            presence = os.open(directory, os.O_RDONLY)
            opened.callback(os.close, presence)
            fcntl.flock(gate, fcntl.LOCK_EX)
            stamp = _read_stamp(directory)
            salvaged = _make_sound(directory, stamp) if try_lock(presence) else {}
            fcntl.flock(presence, fcntl.LOCK_SH)
            self.env = _open_environment(directory)
            opened.callback(self.env.close)
            self.write = disk_space.DiskSpace(self.env, directory / "data.mdb").write
            with self.write() as txn:
                self.clock = Clock(txn)
                for key, ended in salvaged.items():
                    contacts.open_window(txn, key, min(ended, self.clock.now()), window)
            self._opened = opened.pop_all()

    def release(self) -> None:
        with _lock:
            self.users -= 1
            if self.users == 0 and _open_files.get(self.directory) is self:
                self.close()

    def close(self) -> None:
        del _open_files[self.directory]
        self._opened.close()


_open_files: dict[Path, LedgerFile] = {}
_lock = threading.Lock()


def acquire(directory: Path, window: float) -> LedgerFile:
    directory = directory.resolve()
    with _lock:
        file = _open_files.get(directory)
        if file is not None and file.pid != os.getpid():
            file.close()  # inherited through a fork, and of no use here
        if directory not in _open_files:
            try:
                _open_files[directory] = LedgerFile(directory, window)
            except (OSError, lmdb.Error) as error:
                raise LedgerError(f"Cannot open the ledger in {directory}: {error}") from error
        file = _open_files[directory]
        file.users += 1
        return file


def _open_environment(directory: Path) -> Any:
    # Without syncing, a commit survives the death of any process but not that of the machine.
    return lmdb.open(
        str(directory),
        map_size=disk_space.MAP_SIZE,
        mode=0o600,
        sync=False,
        metasync=False,
        writemap=True,
        readahead=False,
        max_readers=_MOST_READERS,
        max_spare_txns=0,  # a forked child that closed the file would free its parent's spare
    )


def _read_stamp(directory: Path) -> tuple[int, str] | None:
    """The format of the files and the boot in which they were made."""
    try:
        stamp = json.loads((directory / "format.json").read_bytes())
        version, boot = int(stamp["format"]), str(stamp["boot"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if version > FORMAT:
        raise LedgerError(
            f"The ledger in {directory} has format {version}, but this release reads format "
            f"{FORMAT}. Run the newer release, or remove that directory to forget its calls."
        )
    return version, boot


def _make_sound(directory: Path, stamp: tuple[int, str] | None) -> dict[bytes, float]:
    """Leave a sound store or none.

    Returns the callback windows of one that was set aside, by the wall clock.
    """
    data = directory / "data.mdb"
    (directory / "lock.mdb").unlink(missing_ok=True)
    disk_space.reserve(directory / "lock.mdb", _LOCK_FILE_SIZE)  # it is mapped too
    windows: dict[bytes, float] | None = None
    if data.exists():
        if stamp is not None and stamp[0] == FORMAT:
            # LMDB trusts its pages, so reading a damaged file can crash the reader.
            windows = Forked(lambda: _read_everything(directory), seconds=30).result()
        if windows is not None and stamp == (FORMAT, boot_id()):
            return {}
        data.replace(directory / "set-aside.mdb")
        log.warning(
            "The ledger in %s %s. It is kept as set-aside.mdb; calls that were up are not counted.",
            directory,
            "cannot be read" if windows is None else "dates from before the machine restarted",
        )
    stamp_file = directory / "format.json"
    stamp_file.touch(mode=0o600)
    stamp_file.write_text(json.dumps({"format": FORMAT, "boot": boot_id()}))
    return windows or {}


def _read_everything(directory: Path) -> dict[bytes, float] | None:
    environment = _open_environment(directory)
    windows: dict[bytes, float] = {}
    count = 0
    with environment.begin(write=True) as txn:
        lag = stored_lag(txn)
        for key, value in txn.cursor():
            count += 1
            if key[:1] == records.CALL:
                Entry.decode(value).session()
            elif key[:1] == records.EMERGENCY:
                windows[records.WINDOW + key[1:13]] = time.time()
            elif key[:1] == records.WINDOW:
                windows.setdefault(key, TIME.unpack(value)[0] + lag)
            elif key[:1] in _MARSHALLED:
                marshal.loads(value)
        if count != environment.stat()["entries"]:
            return None
        # Only a write reads the list of free pages.
        txn.put(b"\xff", b"")
        txn.delete(b"\xff")
    return windows
