"""The metrics, the alert rules and the dashboard, before a real Prometheus."""

import json
import re
import shutil
import sqlite3
import subprocess
import urllib.parse
import urllib.request
from contextlib import closing, contextmanager, suppress

import pytest
import yaml

from rp_module.shipped import SHIPPED
from tests.live.phones import until
from tests.live.pools.test_pools import CORE, policy
from tests.live.redis_server import RedisServer
from tests.live.servers import free_port

ETC = SHIPPED / "etc"
RULES = yaml.safe_load((ETC / "prometheus" / "alerts.yml").read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((ETC / "grafana" / "dashboard.json").read_text())
POOL = "{capacity: 1, queue: {length: 5}, preempt: true}"


def promtool(*arguments, **options):
    result = subprocess.run(["promtool", *arguments], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


@contextmanager
def prometheus(directory, target):
    """With the shipped configuration, only faster. Gives a function that asks its API."""
    shutil.copytree(ETC / "prometheus", directory)
    config = directory / "prometheus.yml"
    config.write_text(config.read_text().replace("127.0.0.1:9464", target).replace("15s", "1s"))
    address = f"127.0.0.1:{free_port()}"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(path, **parameters):
        url = f"http://{address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        with opener.open(url, timeout=10) as response:
            return json.load(response)["data"]

    def has_scraped():
        with suppress(OSError):
            return ask("query", query="rp_policy_generation")["result"]

    command = ["prometheus", f"--config.file={config}", f"--web.listen-address={address}"]
    with subprocess.Popen([*command, f"--storage.tsdb.path={directory}/data"]) as process:
        try:
            until(has_scraped, 60)
            yield ask
        finally:
            process.kill()


@pytest.fixture
def full_proxy(start_proxy, tmp_path):
    """One that has every metric."""
    with closing(sqlite3.connect(tmp_path / "users.db")) as database:
        database.execute("CREATE TABLE users (id, allow)")
    with RedisServer(tmp_path) as redis:
        more = f"""tables: [{{sql: "sqlite:///{tmp_path}/users.db", query: SELECT * FROM users}}]
        cluster: {{redis: "{redis.url}", node: east}}"""
        proxy = start_proxy(policy(POOL, more))
        until(lambda: proxy.metric("rp_cluster_connected"))
        yield proxy


def use_the_pool(proxy):
    core = proxy.phone(CORE)
    caller, callee = proxy.connect(core, "dsn.routine")
    core.send("dsn.routine").response(488)
    waiter = core.send("ets.0")
    proxy.settles(1, 1)
    caller.hang_up(callee)
    proxy.callee.incoming(waiter).pick_up(waiter)


def test_each_alert_fires_when_it_should_and_only_then():
    promtool("check", "config", ETC / "prometheus" / "prometheus.yml")
    cases = ETC / "prometheus" / "alerts.test.yml"
    promtool("test", "rules", cases)
    assert set(re.findall(r"alertname: (\w+)", cases.read_text())) == {r["alert"] for r in RULES}


def test_promtool_finds_no_fault_in_a_scrape(start_proxy, way):
    proxy = start_proxy(policy(POOL), way=way)
    use_the_pool(proxy)
    promtool("check", "metrics", input=proxy.scrape())


def test_alerts_and_documentation_name_the_metrics_that_there_are(full_proxy):
    scrape = full_proxy.scrape()
    promtool("check", "metrics", input=scrape)
    served = set(re.findall(r"^# TYPE (\w+)", scrape, re.MULTILINE))
    page = (SHIPPED / "docs/reference/metrics.md").read_text()
    assert set(re.findall(r"^\| `(rp_\w+)`", page, re.MULTILINE)) == served
    for value in set(re.findall(r'(?:outcome|result|stage)="(\w+)"', scrape)):
        assert f"`{value}`" in page
    for rule in RULES:
        assert set(re.findall(r"rp_\w+", rule["expr"])) <= served
        assert rule["alert"] in page


def test_prometheus_answers_every_query_of_the_dashboard_and_raises_an_alert(full_proxy, tmp_path):
    def samples(expression):
        filled = expression.replace("$instance", ".+").replace("$__rate_interval", "5m")
        return [s for s in ask("query", query=filled)["result"] if s["value"][1] != "NaN"]

    def firing():
        return [a["labels"]["alertname"] for a in ask("alerts")["alerts"] if a["state"] == "firing"]

    with prometheus(tmp_path / "prometheus", full_proxy.metrics) as ask:
        use_the_pool(full_proxy)
        until(lambda: [s["value"][1] for s in samples("sum(rp_requests_total)")] == ["3"])
        for panel in DASHBOARD["panels"]:
            for target in panel["targets"]:
                labels = until(lambda target=target: samples(target["expr"]))[0]["metric"]
                assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= labels.keys()
        chooser = DASHBOARD["templating"]["list"][-1]["query"]
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", chooser).groups()
        assert ask(f"label/{label}/values", **{"match[]": metric}) == [full_proxy.metrics]
        assert firing() == []
        assert full_proxy.reload("version: 2").returncode == 1
        assert until(firing) == ["ResourcePriorityReloadFailed"]
