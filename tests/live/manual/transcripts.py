"""Follows a page of the manual as its reader would: saves its files and types its commands."""

import os
import re
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from tests.live.phones import PATIENCE
from tests.live.servers import HOST, PYTHON_MODULE, RPCTL, free_port

_BLOCK = re.compile(r"(?:`([\w.-]+)`:\n\n)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
_PORT = re.compile(r"(?<=127\.0\.0\.\d:)\d{4}\b")
# These change nothing, so they are repeated until a background job has caught up with the page.
_LOOKS = ("cat ", "tail ", "grep ", "curl ", "rpctl status", "rpctl report")
# The pages say that they leave these out.
_UNSHOWN = re.compile(r"< (100|180) |\[\d+\][+-]? ")
_IDENTIFIER = r"\b[0-9a-f]{16,32}\b"
_TIME = r"\d{4}-\d\d-\d\d[T ][\d:.]+Z?"
_SECONDS = r"(?<![\w.])\d+\.\d+(?![\w.])"
_VARYING = re.compile(f"({_IDENTIFIER}|{_TIME}|{_SECONDS})")


def _lines(text):
    return [" ".join(line.split()) for line in text.splitlines() if line.strip()]


class Reader:
    """One Bash with job control. The page's ports are replaced by free ones."""

    def __init__(self, directory):
        self._directory = directory
        self._ports = {}
        self._identifiers = {}  # from those on the page to those of this run
        self._bash = subprocess.Popen(
            ["bash", "--norc"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=directory,
            env={
                "PATH": f"{Path(RPCTL).parent}:{os.environ['PATH']}",
                "HOME": str(directory),
                "COLUMNS": "160",
            },
            start_new_session=True,
            # A shell ignores it in background jobs, and children inherit that.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        self._jobs = set()
        self.type("set -m; shopt -s expand_aliases")

    def follow(self, page):
        for name, language, text in _BLOCK.findall(_PORT.sub(self._free_port, page)):
            if language == "console":
                assert text.startswith("$ "), text
                for command, shown in _COMMAND.findall(text):
                    self.expect(command, shown)
            elif language != "mermaid":
                assert name, f"neither commands nor a named file:\n{text}"
                (self._directory / name).write_text(text)

    def expect(self, command, shown):
        deadline = time.monotonic() + 3 * PATIENCE
        while not self._agree(shown, printed := self.type(command), command):
            patient = command.startswith(_LOOKS) and time.monotonic() < deadline
            assert patient, f"$ {command}\n{printed}\nbut the page shows\n{shown}"
            time.sleep(0.1)

    def type(self, command):
        """What the command prints."""
        command = re.sub(_IDENTIFIER, lambda m: self._identifiers.get(m[0], m[0]), command)
        command = command.replace(
            "rpctl serve ", f"rpctl serve --host {HOST} --python-module {PYTHON_MODULE} "
        )
        screen = self._directory / ".screen"
        self._bash.stdin.write(f"{{ {command}\n}} </dev/null >{screen} 2>&1\necho $(jobs -p)\n")
        self._bash.stdin.flush()
        jobs = self._bash.stdout.readline()
        assert jobs, f"Bash ended at: {command}"
        self._jobs = set(map(int, jobs.split()))
        lines = screen.read_text().splitlines(keepends=True)
        shown = "".join(line for line in lines if not _UNSHOWN.match(line))
        return re.sub(r"(< 182 .*\n)\1+", r"\1", shown)

    def jobs(self):
        self.type("jobs")
        return self._jobs

    def close(self):
        for job in self._jobs:
            with suppress(ProcessLookupError):
                os.killpg(job, signal.SIGKILL)
        self._bash.kill()
        self._bash.communicate()

    def _free_port(self, match):
        if match[0] not in self._ports:
            self._ports[match[0]] = str(free_port())
        return self._ports[match[0]]

    def _agree(self, shown, printed, command):
        """Times and durations may differ. So may identifiers, but each stands for one only."""
        wanted, got = (_VARYING.split("\n".join(_lines(text))) for text in (shown, printed))
        if wanted[::2] != got[::2]:
            return False
        identifiers = dict(self._identifiers)
        for example, real in zip(wanted[1::2], got[1::2], strict=True):
            if re.fullmatch(_IDENTIFIER, example):
                if identifiers.setdefault(example, real) != real:
                    return False
            elif command.startswith("curl ") and example != real:  # a count, not a duration
                return False
        self._identifiers = identifiers
        return True
