"""Short messages from the workers to the timer process."""

import json
import os
import select


class Inbox:
    """Make it before the fork."""

    def __init__(self) -> None:
        self._reader, self._writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._poll = select.poll()
        self._poll.register(self._reader, select.POLLIN)
        self._unfinished = b""

    def post(self, *words: str) -> bool:
        line = json.dumps(words).encode() + b"\n"
        if len(line) > select.PIPE_BUF:
            return False
        try:
            os.write(self._writer, line)
        except BlockingIOError:
            return False
        return True

    def wait(self, milliseconds: int) -> bool:
        """True once there is something to collect."""
        return bool(self._poll.poll(milliseconds))

    def collect(self) -> list[list[str]]:
        if not self.wait(0):
            return []
        *lines, self._unfinished = (self._unfinished + os.read(self._reader, 1 << 16)).split(b"\n")
        return [json.loads(line) for line in lines]
