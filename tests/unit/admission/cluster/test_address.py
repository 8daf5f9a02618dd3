import pytest

from rp_module.admission.cluster.address import Login, parse_address
from rp_module.admission.ledger import LedgerError


def test_a_server():
    address = parse_address("redis://proxy:p%40ss@[::1]/2")
    assert (address.hosts, address.login) == ((("::1", 6379),), Login("proxy", "p@ss", 2))
    assert address.tls is None
    assert "p@ss" not in repr(address)


def test_sentinels():
    address = parse_address("redis+sentinel://:a@one,two:5/calls/1?sentinel_password=b+c&ssl=true")
    assert (address.hosts, address.service) == ((("one", 26379), ("two", 5)), "calls")
    assert (address.login, address.sentinel_login) == (Login("", "a", 1), Login("", "b+c"))
    assert address.tls.check_hostname


@pytest.mark.parametrize(
    "url",
    [
        "http://:secret@host",
        "redis://:secret@",
        "redis://user:secret",
        "redis://:secret@host/zero",
        "redis://:secret@one,two",
        "redis+sentinel://:secret@host/",
        "redis://host?password=secret",
        "rediss://:secret@host?ssl_ca_certs=/no/such/file",
    ],
)
def test_a_bad_url_is_refused_without_being_shown(url):
    with pytest.raises(LedgerError, match=r"cluster\.redis") as raised:
        parse_address(url)
    assert "secret" not in str(raised.value)
