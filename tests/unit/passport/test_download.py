import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from rp_module.passport.authority import make_ca, make_signer
from rp_module.passport.credentials import Lookup
from rp_module.passport.download import Downloader
from tests.live.certificate_server import CertificateServer
from tests.unit.passport.trust import CA, NOW, SIGNER

CHAIN = SIGNER.chain_pem


def download(server, url, timeout=20):
    return Downloader(server.https_ca, timeout).lookup(url, NOW)


def test_a_pem_chain_or_one_der_certificate_is_fetched(server):
    long = make_signer(make_ca("Middle", CA)).chain_pem
    der = SIGNER.certificate.public_bytes(Encoding.DER)
    assert download(server, server.serve("a.pem", b"Comment\n" + long)) == Lookup(long)
    assert download(server, server.serve("a.cer", der)) == Lookup(CHAIN)


def test_a_redirect_is_not_followed(server):
    url = server.redirect("moved.pem", server.serve("a.pem", CHAIN))
    assert download(server, url) == Lookup(error="the server answered 302")
    assert server.requests == ["/moved.pem"]


def test_what_is_not_a_certificate_is_refused(server):
    assert "404" in download(server, server.prefix + "absent.pem").error
    assert "not a certificate" in download(server, server.serve("a.pem", b"<html>")).error


def test_an_oversized_answer_is_refused_with_or_without_a_length(server):
    for url in (server.serve("big.pem", CHAIN * 100), server.flood("endless.pem", CHAIN)):
        assert download(server, url) == Lookup(error="the answer is over 32768 bytes long")


def test_a_silent_or_trickling_server_is_given_up(server):
    for url in (server.stall("slow.pem", CHAIN), server.trickle("drip.pem")):
        assert download(server, url, timeout=0.2) == Lookup(error="the server took over 0.2 s")


def test_a_dead_server_is_an_error(server):
    server.die()
    assert "refused" in download(server, server.prefix + "a.pem").error


@pytest.mark.parametrize("roots", [None, CA.chain_pem], ids=["system", "other"])
def test_the_servers_own_certificate_is_checked(server, roots):
    assert "not trusted" in Downloader(roots).lookup(server.serve("a.pem", CHAIN), NOW).error
    assert server.requests == []


def test_the_servers_name_is_checked(server):
    url = server.serve("a.pem", CHAIN).replace("127.0.0.1", "localhost")
    assert "mismatch" in download(server, url).error


def test_plain_http_is_refused(server):
    url = server.serve("a.pem", CHAIN).replace("https", "http")
    assert download(server, url) == Lookup(error="it is not a plain https URL")


def test_a_proxy_in_the_environment_is_ignored(server, monkeypatch):
    with CertificateServer() as proxy:
        for name in ("https_proxy", "HTTPS_PROXY"):
            monkeypatch.setenv(name, proxy.prefix)
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        assert download(server, server.serve("a.pem", CHAIN)) == Lookup(CHAIN)
