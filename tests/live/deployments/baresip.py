"""Debian's baresip: a real phone that plays a tone into its call, and records what it hears."""

import math
import subprocess
import wave
from array import array
from itertools import pairwise

from tests.live.phones import until
from tests.live.servers import free_port

_RATE = 8000
_WAV_HEADER = 44
_CONFIG = """
module_path /usr/lib/baresip/modules
net_interface {host}
sip_listen {host}:{port}
dns_server 127.0.0.1:53
audio_source aufile,tone.wav
audio_player aubridge,speaker
audio_alert aubridge,bell
snd_path .
module g711.so
module aufile.so
module aubridge.so
module sndfile.so
module_app account.so
module_app menu.so
"""


class Baresip:
    """It answers every call by itself. `dials` is a URI that it calls at once, through `proxy`."""

    def __init__(self, site, user, host, pitch, port=None, proxy=None, dials=None):
        self._directory = directory = site.directory / f"baresip-{user}"
        directory.mkdir()
        port = port or free_port()
        (directory / "config").write_text(_CONFIG.format(host=host, port=port))
        outbound = f';outbound="{proxy}"' if proxy else ""
        account = f"<sip:{user}@example.com>;regint=0;answermode=auto{outbound}\n"
        (directory / "accounts").write_text(account)
        self._write_tone(pitch)
        command = ["stdbuf", "-oL", "baresip", "-4", "-s", "-f", directory]
        command += ["-e", f"/dial {dials}"] if dials else []
        # Its files are named from its own directory, because it cuts a long path short.
        with (directory / "log").open("w") as log:
            process = subprocess.Popen(
                command, cwd=directory, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        site.cleanup.enter_context(process)
        site.cleanup.callback(process.kill)
        until(lambda: "baresip is ready" in self.log or process.poll() is not None)
        assert process.poll() is None, self.log

    @property
    def log(self):
        """With every SIP message that it has sent or got."""
        return (self._directory / "log").read_text(errors="replace")

    def pitch_heard(self):
        """In Hz, over the last half second. None until it has heard that much."""
        recordings = list(self._directory.glob("dump-*-dec.wav"))
        data = recordings[0].read_bytes()[_WAV_HEADER:] if recordings else b""
        samples = array("h", data[: len(data) // 2 * 2])[-_RATE // 2 :]
        if len(samples) < _RATE // 2:
            return None
        return sum((one < 0) != (other < 0) for one, other in pairwise(samples))

    def _write_tone(self, pitch):
        second = (round(8000 * math.sin(2 * math.pi * pitch * n / _RATE)) for n in range(_RATE))
        with wave.open(str(self._directory / "tone.wav"), "wb") as tone:
            tone.setparams((1, 2, _RATE, 0, "NONE", ""))
            tone.writeframes(array("h", second).tobytes() * 60)
