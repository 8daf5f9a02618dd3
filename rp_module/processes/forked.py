"""Work that might crash or block, done in a child process because the hosts allow no threads."""

import marshal
import os
import select
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import Any


class Forked:
    """A child at work. It returns plain data, and is killed after `seconds`."""

    def __init__(self, work: Callable[[], Any], seconds: int) -> None:
        self._pipe, writer = os.pipe()
        self._received = bytearray()
        try:
            self._pid = os.fork()
        except OSError:
            os.close(self._pipe)
            os.close(writer)
            raise
        if self._pid == 0:
            try:
                _forget_the_host(writer)
                signal.alarm(seconds)
                with os.fdopen(writer, "wb") as pipe:
                    pipe.write(marshal.dumps(work()))
            finally:
                os._exit(0)
        os.close(writer)
        self._poller = select.poll()
        self._poller.register(self._pipe, select.POLLIN)

    def is_done(self) -> bool:
        while self._poller.poll(0):
            if not self._receive():
                return True
        return False

    def result(self) -> Any:
        """Waits for it. None if the work raised, crashed or ran out of time. Call it once."""
        while self._receive():
            pass
        os.close(self._pipe)
        with suppress(ChildProcessError):  # the host may reap children by itself
            os.waitpid(self._pid, 0)
        try:
            return marshal.loads(self._received)
        except (EOFError, ValueError):
            return None

    def kill(self) -> None:
        """Instead of `result`."""
        if not self.is_done():
            with suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGKILL)
        self.result()

    def _receive(self) -> bool:
        chunk = os.read(self._pipe, 65536)
        self._received += chunk
        return bool(chunk)


def _forget_the_host(keep: int) -> None:
    """The child must not run the server's signal handlers, nor hold its ports and locks."""
    fatal = (signal.SIGALRM, signal.SIGTERM, signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT)
    for number in fatal:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, fatal)
    # Pointed at /dev/null rather than closed, so that no inherited object finds its number reused.
    null = os.open(os.devnull, os.O_RDWR)
    for name in os.listdir("/proc/self/fd"):  # noqa: PTH208
        if int(name) not in (keep, null):
            with suppress(OSError):
                os.fstat(int(name))
                os.dup2(null, int(name))
