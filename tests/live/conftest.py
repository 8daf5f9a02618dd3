import re
from contextlib import ExitStack

import pytest

from rp_module.cli.proxy_setup import find_server
from tests.live.phones import Phone
from tests.live.servers import HOST, WAYS, Proxy


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(config, items):
    """What is about one host alone is left out for the other: it is not a skipped test."""
    for item in items:
        if {"start_proxy", "start_shared_proxy"} & set(item.fixturenames):
            item.add_marker("server")
    others = {"kamailio", "opensips"} - {HOST}
    foreign = [item for item in items if others & {mark.name for mark in item.iter_markers()}]
    config.hook.pytest_deselected(items=foreign)
    items[:] = [item for item in items if item not in foreign]


def _starter(directory, cleanup):
    proxies = []

    def finish(proxy):
        try:
            if proxy.process and proxy.process.poll() is None and not proxy.errors_expected:
                assert proxy.metric("rp_errors_total") == 0, "the module itself failed"
            assert not re.search(r"Traceback|BUG|core was|by a signal (6|11)", proxy.log)
        finally:
            proxy.close()
            print(proxy.log[-3000:])

    def start(policy, started=True, **options):
        assert find_server(HOST), f"{HOST} is not installed"
        own = directory / f"proxy{len(proxies)}"
        proxies.append(Proxy(options.pop("directory", own), policy, **options))
        cleanup.callback(finish, proxies[-1])
        return proxies[-1].start() if started else proxies[-1]

    return start


@pytest.fixture
def start_proxy(tmp_path):
    """Starts a Proxy, in a directory of its own under tmp_path."""
    with ExitStack() as cleanup:
        yield _starter(tmp_path, cleanup)


@pytest.fixture(scope="module")
def start_shared_proxy(tmp_path_factory):
    """For a module's fixture, where tests leave nothing behind that others could see."""
    with ExitStack() as cleanup:
        yield _starter(tmp_path_factory.mktemp("shared"), cleanup)


@pytest.fixture(params=WAYS)
def way(request):
    return request.param


@pytest.fixture
def new_callee():
    """Makes further next hops."""
    with ExitStack() as cleanup:

        def listen(host="127.0.0.1"):
            phone = Phone.listening(host)
            cleanup.callback(phone.line.close)
            return phone

        yield listen
