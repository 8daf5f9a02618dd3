"""The wall clock is stepped while calls ring, wait and are up."""

import re
import struct
import subprocess
import time
from pathlib import Path

import pytest

from rp_module.shipped import SHIPPED
from tests.live.cluster.test_cluster import clock_error
from tests.live.pools.test_queueing import queued
from tests.live.servers import HOST

CORE = "127.0.0.2"
HOUR = 3600
BRIEF_WAIT = 7  # seconds; each host compares its timer with the wall clock every five
POLICY = f"""
    version: 1
    namespaces: [esnet, ets]
    peers:
      core: {{addresses: [{CORE}], allow: [ets.0]}}
    sessions: {{ring_timeout: 60s, max_duration: 60s}}
    routes:
      - {{match: {{prefix: brief}}, pool: brief}}
      - {{pool: trunk}}
    pools:
      brief: {{capacity: 1, queue: {{timeout: {BRIEF_WAIT}s}}}}
      trunk: {{capacity: 3, queue: {{timeout: 60s}}}}
"""


def operators_cfg(way):
    """Kamailio's timers follow a step forward, and in a drop-in the operator's fr_inv_timer
    says how long an ordinary call rings. So it is set above the step, as the guide to pools
    says."""
    if HOST != "kamailio" or way == "serve":
        return None
    example = (SHIPPED / HOST / "examples" / f"{way}.cfg").read_text()
    cfg, found = re.subn(r'(?<="fr_inv_timer", )\d+', str(2 * HOUR * 1000), example)
    assert found
    return cfg


@pytest.fixture
def stepped_proxy(start_proxy, way, tmp_path, monkeypatch):
    """A proxy, and a function that sets its wall clock off by so many seconds."""
    skew, library = tmp_path / "skew", tmp_path / "clock.so"
    skew.write_bytes(bytes(8))
    source = Path(__file__).parents[1] / "wrong_clock.c"
    build = ["gcc", "-shared", "-fPIC", f'-DSKEW_FILE="{skew}"', "-o", library, source]
    subprocess.run(build, check=True)
    with monkeypatch.context() as patch:
        patch.setenv("LD_PRELOAD", str(library))
        proxy = start_proxy(POLICY, way=way, config=operators_cfg(way))

    def step(seconds):
        with skew.open("r+b") as file:
            file.write(struct.pack("q", seconds))
        assert clock_error(proxy) == pytest.approx(seconds, abs=5)

    return proxy, step


@pytest.mark.parametrize("seconds", [HOUR, -HOUR])
def test_a_step_ends_no_call_and_moves_no_timeout(stepped_proxy, seconds):
    proxy, step = stepped_proxy
    core = proxy.phone(CORE)
    up, its_callee = proxy.connect(core)
    ringing = []
    for uri in ("sip:bob@example.com", "urn:service:sos"):
        caller = core.send(uri=uri)
        ringing.append((caller, proxy.callee.incoming(caller).reply("180 Ringing")))
        caller.response(180)
    waiting = queued(core, "ets.0")
    proxy.connect(core, uri="sip:brief@example.com")
    began = time.monotonic()
    impatient = queued(core, "ets.0", uri="sip:brief@example.com")

    step(seconds)
    impatient.response(408, seconds=2 * BRIEF_WAIT)
    assert BRIEF_WAIT <= time.monotonic() - began < BRIEF_WAIT + 2
    assert not core.requests("BYE")
    assert not proxy.callee.requests("CANCEL")
    proxy.settles(3, 1, "trunk")
    assert all(0 < call["seconds"] < 60 for call in proxy.pool("trunk")["holders"])

    for caller, callee in ringing:
        callee.pick_up(caller)
    up.hang_up(its_callee)
    proxy.callee.incoming(waiting).pick_up(waiting)
