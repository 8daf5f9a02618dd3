import pytest

from rp_module.policy.certificate_urls import is_under


@pytest.mark.parametrize(
    "prefix", ["https://certs.example.net/sti/", "https://certs.example.net/sti"]
)
@pytest.mark.parametrize(
    ("url", "allowed"),
    [
        ("https://certs.example.net/sti/a.pem", True),
        ("HTTPS://Certs.Example.NET:443/sti/2026/a%20b.pem", True),
        ("http://certs.example.net/sti/a.pem", False),
        ("https://certs.example.net:8443/sti/a.pem", False),
        ("https://certs.example.net:0/sti/a.pem", False),
        ("https://certs.example.net.example.org/sti/a.pem", False),
        ("https://certs.example.net@example.org/sti/a.pem", False),
        ("https://user@certs.example.net/sti/a.pem", False),
        ("https://example.org\\@certs.example.net/sti/a.pem", False),
        ("https://example.org#@certs.example.net/sti/a.pem", False),
        ("https://example.org/https://certs.example.net/sti/", False),
        ("https://cert\u017f.example.net/sti/a.pem", False),
        ("https://certs.example.net/sti-uploads/a.pem", False),
        ("https://certs.example.net/STI/a.pem", False),
        ("https://certs.example.net/sti/../a.pem", False),
        ("https://certs.example.net/sti/..", False),
        ("https://certs.example.net/sti/..;/a.pem", False),
        ("https://certs.example.net/sti/%2e%2E/a.pem", False),
        ("https://certs.example.net/sti/%252e%252e/a.pem", False),
        ("https://certs.example.net/sti/..%2Fa.pem", False),
        ("https://certs.example.net/sti/..%5ca.pem", False),
        ("https://certs.example.net/sti/%c0%ae%c0%ae/a.pem", False),
        ("https://certs.example.net/sti/a.pem?next=1", False),
        ("https://certs.example.net/sti/a.pem#1", False),
        ("https://certs.example.net/sti/a.pem\n", False),
        ("https://certs.example.net/sti/a%0d%0a.pem", False),
        pytest.param("https://certs.example.net/sti/" + "a" * 1024, False, id="too long"),
    ],
)
def test_urls_are_compared_as_parsed(prefix, url, allowed):
    assert is_under(url, [prefix]) is allowed


def test_a_prefix_without_a_path_allows_its_host_alone():
    assert is_under("https://certs.example.net/a.pem", ["https://certs.example.net"])
    assert not is_under("https://certs.example.network/a.pem", ["https://certs.example.net"])


def test_a_prefix_may_be_an_ipv6_address_or_one_file():
    assert is_under("https://[2001:DB8::1]:8443/a.pem", ["https://[2001:db8::1]:8443/a.pem"])
    assert not is_under("https://[2001:db8::1]/a.pem.old", ["https://[2001:db8::1]/a.pem"])
