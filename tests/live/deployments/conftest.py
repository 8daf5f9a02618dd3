from pathlib import Path

import pytest

_WITH_ASSERTIONS = "battery", "changes", "deployment", "examples", "strict_phones", "timeouts"
pytest.register_assert_rewrite(*(f"tests.live.deployments.{name}" for name in _WITH_ASSERTIONS))


@pytest.hookimpl(tryfirst=True)  # before xdist reads the marks
def pytest_collection_modifyitems(items):
    """A class's tests share its servers, so one worker runs them all."""
    for item in items:  # of the whole run, in which other folders have a `site` of their own
        if "site" in item.fixturenames and item.path.parent == Path(__file__).parent:
            item.add_marker(pytest.mark.xdist_group(f"{item.path.stem}.{item.cls.__name__}"))


@pytest.fixture(scope="class")
def running():
    """Holds the deployment that a class's tests share."""
    deployments = []
    yield deployments
    for deployment in deployments:
        deployment.cleanup.close()


@pytest.fixture
def site(request, running, start_shared_proxy, tmp_path_factory):
    """The class's deployment. After a failure it starts afresh, so that one fault shows once."""
    if running and running[0].is_spoiled:
        running.pop().cleanup.close()
    if not running:
        running.append(request.cls.deployment(tmp_path_factory.mktemp("site"), start_shared_proxy))
        running[0].is_spoiled = True
        running[0].start()
    running[0].is_spoiled = True
    return running[0]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A deployment's closing checks are part of each test, not of its teardown."""
    if not (site := item.funcargs.get("site")):
        return (yield)
    try:
        yield
        site.finish()
        site.is_spoiled = False
    finally:
        if site.is_spoiled:
            print(*site.network.transcript, site.new_log(), sep="\n")
    return None
