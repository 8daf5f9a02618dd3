import stat
import time

import pytest

from rp_module.passport import cache
from rp_module.passport.authority import make_signer
from rp_module.passport.certificates import CertificateStore
from rp_module.passport.credentials import Lookup
from rp_module.passport.fetcher import CertificateFetcher, Limits
from rp_module.policy.model import Passport
from tests.live.certificate_server import CertificateServer
from tests.unit.passport.trust import CA, SIGNER, authority

CHAIN = SIGNER.chain_pem
PENDING = Lookup()


def wait_until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture
def state_dir(tmp_path):
    return tmp_path / ("longer-than-a-socket-path-" * 5)


@pytest.fixture
def start(state_dir, server):
    fetchers = []

    def start(*others, prefix="", **limits):
        servers = [server, *others]
        passport = Passport(
            authorities=(authority(x5u=tuple(each.prefix + prefix for each in servers)),),
            https_ca=b"".join(each.https_ca for each in servers),
        )
        fetcher = CertificateFetcher(state_dir, lambda: passport, Limits(timeout=60, **limits))
        fetcher.start()
        fetchers.append(fetcher)
        return fetcher

    yield start
    for fetcher in fetchers:
        fetcher.stop()


@pytest.fixture
def look(state_dir):
    """Each look is that of another worker, which remembers nothing."""
    return lambda url: CertificateStore(state_dir).lookup(url, time.time())


@pytest.fixture
def fetch(look):
    def fetch(url):
        wait_until(lambda: look(url) != PENDING)
        return look(url)

    return fetch


def test_a_miss_is_pending_until_one_fetch_serves_every_worker(start, server, state_dir, look):
    start()
    url = server.stall("a.pem", CHAIN)
    store = CertificateStore(state_dir)
    assert {store.lookup(url, time.time()), look(url), look(url)} == {PENDING}
    assert not store.settled(url)
    server.release()
    wait_until(lambda: store.settled(url))
    assert store.lookup(url, time.time()) == look(url) == Lookup(CHAIN)
    assert server.requests == ["/a.pem"]


def test_a_failure_settles_and_is_remembered(start, server, state_dir, fetch):
    start()
    url = server.prefix + "absent.pem"
    assert fetch(url) == fetch(url) == Lookup(error="the server answered 404")
    assert CertificateStore(state_dir).settled(url)
    assert server.requests == ["/absent.pem"]


def test_a_failure_is_tried_again_later(start, server, fetch, look):
    start(retry=0.5)
    url = server.prefix + "late.pem"
    assert not fetch(url).chain
    server.serve("late.pem", CHAIN)
    wait_until(lambda: look(url).chain == CHAIN)


def test_the_fetcher_checks_the_prefix_itself(start, server, fetch, look):
    start(prefix="sti/")
    look(server.serve("private.pem", CHAIN))
    look(server.serve("sti/../private.pem", CHAIN))
    assert fetch(server.serve("sti/a.pem", CHAIN)).chain
    assert server.requests == ["/sti/a.pem"]


def test_a_refresh_leaves_no_gap(start, server, fetch, look):
    start(refresh=0)
    url = server.serve("a.pem", CHAIN)
    fetch(url)
    renewed = make_signer(CA).chain_pem
    server.serve("a.pem", renewed)
    seen = []
    wait_until(lambda: seen.append(look(url).chain) or seen[-1] == renewed)
    assert set(seen) <= {CHAIN, renewed}


def test_a_chain_outlasts_its_server_but_not_for_ever(start, server, state_dir, fetch, look):
    start(refresh=0, retry=0, keep=1000)
    url = server.serve("a.pem", CHAIN)
    fetch(url)
    server.answers.clear()
    asked = len(server.requests)
    while len(server.requests) < asked + 3:
        assert look(url) == Lookup(CHAIN)
    assert CertificateStore(state_dir).lookup(url, time.time() + 1001) == PENDING


def test_a_slow_server_holds_only_its_own_share_of_fetches(start, server, fetch, look):
    with CertificateServer() as slow:
        start(slow, per_server=2, total=3)
        for number in range(10):
            look(slow.stall(f"{number}.pem", CHAIN))
        assert fetch(server.serve("a.pem", CHAIN)).chain
        wait_until(lambda: len(slow.requests) >= 2)
        assert sorted(slow.requests) == ["/0.pem", "/1.pem"]


def test_the_cache_is_private_and_survives_a_restart(start, server, state_dir, fetch, look):
    fetcher = start()
    url = server.serve("a.pem", CHAIN)
    fetch(url)
    fetcher.stop()
    server.die()
    start()
    assert look(url) == Lookup(CHAIN)
    modes = {stat.S_IMODE(path.stat().st_mode) for path in (state_dir / "certificates").iterdir()}
    assert modes == {0o600}


def test_without_a_fetcher_nothing_is_awaited(start, server, look):
    url = server.serve("a.pem", CHAIN)
    assert look(url).error
    start().stop()
    assert look(url).error


@pytest.mark.parametrize("damage", [b"", b"[1]", b"null", b'["", "", "", ""]', b"\xff"])
def test_a_damaged_entry_is_fetched_again(start, server, state_dir, fetch, damage):
    start()
    url = server.serve("a.pem", CHAIN)
    fetch(url)
    [path] = state_dir.glob("certificates/*.chain")
    path.write_bytes(damage)
    assert fetch(url) == Lookup(CHAIN)


def test_the_cache_is_bounded_and_failures_push_out_no_chain(
    start, server, state_dir, fetch, look, monkeypatch
):
    monkeypatch.setattr(cache, "MOST_FAILURES", 3)
    fetcher = start()
    url = server.serve("a.pem", CHAIN)
    fetch(url)
    for number in range(6):
        fetch(f"{server.prefix}{number}.pem")
    fetcher.stop()
    assert len(list(state_dir.glob("certificates/*.failure"))) == 3
    assert look(url) == Lookup(CHAIN)
