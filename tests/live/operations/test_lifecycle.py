"""Starting, stopping and being killed: what stays behind, and what the operator sees."""

import json
import os
import signal
import stat
import urllib.error
from pathlib import Path

import pytest

from rp_module.telemetry import series
from tests.live.phones import until
from tests.live.pools.test_pools import CORE, ONE_LINE, policy
from tests.live.servers import HOST, rpctl


def process_that_counts(proxy, name):
    """A counter file is named after its process."""
    directory, line = proxy.state_dir / "counters", f'["{name}"'.encode()
    (path,) = until(lambda: [path for path in directory.iterdir() if line in path.read_bytes()])
    pid = int(path.name.partition("-")[0])
    assert pid in proxy.processes()
    return pid


def test_restarts_neither_break_the_scrape_nor_pile_up_files(start_proxy, way):
    proxy = start_proxy(ONE_LINE, way=way, workers=1)
    sizes = []
    for how in (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL):
        proxy.passes(proxy.phone().send())
        (proxy.state_dir / "counters" / f"empty-{len(sizes)}").touch()  # as a kill may leave one
        assert proxy.counted() == 1
        proxy.settles(0)
        proxy.restart(how)
        assert proxy.counted() == 0
        sizes.append(len(list(proxy.state_dir.rglob("*"))))
    assert len(set(sizes)) == 1


def test_a_killed_worker_ends_the_server_and_its_keeper(start_proxy, way):
    proxy = start_proxy(ONE_LINE, way=way, workers=1)
    proxy.phone().send("dsn.flash").response()
    os.kill(process_that_counts(proxy, series.REQUESTS), signal.SIGKILL)
    until(lambda: proxy.process.poll() is not None and not proxy.processes(), 70)
    (proxy.directory / "log").write_text("")  # the fixture would take it for a crash
    with pytest.raises(urllib.error.URLError):
        proxy.scrape()
    proxy.start().passes(proxy.phone().send())
    assert proxy.counted() == 1


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=lambda how: how.name)
def test_the_keeper_ends_with_its_server(start_proxy, way, how):
    proxy = start_proxy(ONE_LINE, way=way)
    os.killpg(proxy.process.pid, how)  # the keeper of a drop-in is not in that group
    until(lambda: not proxy.processes())
    assert "no server is running" in rpctl("status", "--state-dir", proxy.state_dir).stderr


def test_ctrl_c_ends_serve_quietly(start_proxy):
    proxy = start_proxy(ONE_LINE)
    proxy.logged(f"Listening on {proxy.address}; metrics at http://{proxy.metrics}/metrics")
    proxy.stop(signal.SIGINT)
    assert proxy.process.returncode == 0


def test_the_state_directory_is_closed_to_others(start_proxy, way):
    proxy = start_proxy(ONE_LINE, way=way, started=False)
    proxy.state_dir.mkdir()
    proxy.state_dir.chmod(0o777)
    proxy.start().connect(proxy.phone())
    assert stat.S_IMODE(proxy.state_dir.stat().st_mode) == 0o700
    for name in ("secret", "policy/current"):
        assert not (proxy.state_dir / name).stat().st_mode & 0o077


def test_the_metrics_address_is_all_that_the_keeper_listens_on(start_proxy, way):
    proxy = start_proxy(ONE_LINE, way=way)
    sockets = {
        descriptor.readlink().name.removeprefix("socket:[").removesuffix("]")
        for pid in proxy.processes()
        for descriptor in Path(f"/proc/{pid}/fd").iterdir()
        if descriptor.is_socket()
    }
    rows = (
        line.split()
        for table in Path("/proc/net").glob("tcp*")
        for line in table.read_text().splitlines()[1:]
    )
    listening = [row[1] for row in rows if row[3] == "0A" and row[9] in sockets]
    assert listening == [f"0100007F:{int(proxy.metrics.rpartition(':')[2]):04X}"]


def test_a_stalled_timer_shows_in_the_metrics_and_to_the_doctor(start_proxy):
    proxy = start_proxy(ONE_LINE)
    doctor = ["doctor", "--state-dir", proxy.state_dir, "--policy", proxy.policy, "--host", HOST]
    sound = rpctl(*doctor)
    assert (sound.returncode, "a server runs policy generation 1" in sound.stdout) == (0, True)
    timer = process_that_counts(proxy, series.HEARTBEAT[0])
    os.kill(timer, signal.SIGSTOP)
    try:
        until(lambda: proxy.metric("rp_timer_age_seconds") > 2)
        stalled = rpctl(*doctor)
    finally:
        os.kill(timer, signal.SIGCONT)
    assert (stalled.returncode, "timer has not run" in stalled.stdout) == (1, True)
    until(lambda: proxy.metric("rp_timer_age_seconds") < 2)


def test_status_shows_who_holds_and_who_waits(start_proxy, way):
    proxy = start_proxy(policy("{capacity: 1, queue: {length: 5}}"), way=way)
    core = proxy.phone(CORE)
    caller, _ = proxy.connect(core, "dsn.flash")
    waiter = core.send("ets.0")
    proxy.settles(1, 1)
    shown = rpctl("status", "--state-dir", proxy.state_dir).stdout
    assert "Pool trunk: 1 units held, capacity 1; 1 calls, 1 waiting" in shown
    assert caller.id in shown and waiter.id in shown
    (pool,) = json.loads(rpctl("status", "--json", "--state-dir", proxy.state_dir).stdout)["pools"]
    assert [call["value"] for call in pool["holders"] + pool["queue"]] == ["dsn.flash", "ets.0"]
