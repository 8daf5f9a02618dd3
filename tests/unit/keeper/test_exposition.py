import gzip
import socket
from contextlib import closing
from http.client import HTTPConnection

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from rp_module.keeper import exposition
from rp_module.keeper.keeper import Keeper
from rp_module.telemetry import series
from rp_module.telemetry.counters import Counters

POLICY = """
version: 1
namespaces: [ets]
routes: [{match: {prefix: trunk}, pool: trunk}]
pools: {trunk: {capacity: 1, queue: {length: 5}}}
"""


@pytest.fixture(params=["127.0.0.1", "::1"])
def address(request, tmp_path, monkeypatch):
    """Of a running keeper's metrics."""
    host = request.param
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        with socket.create_server((host, 0), family=family) as probe:
            address = probe.getsockname()[:2]
    except OSError:
        pytest.skip(f"this machine has no {host}")
    monkeypatch.setattr(exposition, "_PATIENCE_SECONDS", 1.0)
    (tmp_path / "policy.yaml").write_text(POLICY)
    with Keeper(tmp_path / "policy.yaml", tmp_path / "state", address):
        yield address


def scrape(address, query="", headers=()):
    with closing(HTTPConnection(*address, timeout=30)) as connection:
        connection.request("GET", f"/metrics{query}", headers=dict(headers))
        return connection.getresponse().read()


def test_compressed_openmetrics_passes_the_strict_parser(address, tmp_path):
    counters = Counters(tmp_path / "state")
    counters.add(series.queue_wait_bucket("trunk", 0.7))
    counters.add((series.QUEUE_WAIT, "trunk", "sum"), 0.7)
    headers = {"Accept": "application/openmetrics-text;version=1.0.0", "Accept-Encoding": "gzip"}
    text = gzip.decompress(scrape(address, headers=headers)).decode()
    (waits,) = (f for f in text_string_to_metric_families(text) if f.name == series.QUEUE_WAIT)
    values = {sample.labels.get("le", sample.name): sample.value for sample in waits.samples}
    wanted = ("0.5", "1.0", "+Inf", "rp_queue_wait_seconds_count", "rp_queue_wait_seconds_sum")
    assert [values[name] for name in wanted] == [0, 1, 1, 1, 0.7]


def test_a_scrape_may_pick_metrics_by_name(address):
    lines = scrape(address, "?name[]=rp_pool_capacity").decode().splitlines()
    assert [line for line in lines if line[0] != "#"] == ['rp_pool_capacity{pool="trunk"} 1.0']


def test_a_client_that_says_nothing_is_hung_up_on(address):
    with socket.create_connection(address, timeout=30) as silent:
        assert silent.recv(1) == b""
