import json
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from rp_module.passport.authority import DAY, make_ca, make_signer
from rp_module.passport.cache import CertificateCache, Entry
from rp_module.passport.credentials import Lookup
from rp_module.passport.crl_refresh import CrlRefresher
from rp_module.passport.revocation import StoredLists
from rp_module.passport.verifier import Verifier
from tests.live.phones import until
from tests.unit.passport.look_alikes import crl, crl_signer
from tests.unit.passport.tokens import X5U, claims, identity
from tests.unit.passport.trust import CA, Source, call
from tests.unit.policy.policies import load

MIDDLE, OTHER, PA = make_ca("Middle", CA), make_ca("Other", CA), crl_signer()
A, B, C = make_signer(MIDDLE, "A"), make_signer(MIDDLE, "B"), make_signer(OTHER, "C")
INDIRECT = {"file": "list", "signer": "pa.pem"}
ORDINARY = {"file": "list"}


class Site:
    """A keeper's refresher and a worker's verifier, over one state directory."""

    def __init__(self, directory):
        self.directory = directory
        self.refresher = CrlRefresher(directory / "state")
        (directory / "ca.pem").write_bytes(CA.chain_pem)
        (directory / "pa.pem").write_bytes(PA.chain_pem)

    def follow(self, entry, content=None, **passport):
        if content is not None:
            (self.directory / "list").write_bytes(content)
        authority = {"ca": "ca.pem", "allow": "ets.0", "x5u": X5U, "crl": entry}
        text = json.dumps({"authorities": [authority], **passport})
        self.passport = load(self.directory, f"passport: {text}").passport
        return "".join(self.refresher.follow(self.passport))

    def cache(self, signer):
        cache = CertificateCache(self.directory / "state")
        cache.directory.mkdir(parents=True, exist_ok=True)
        cache.write(X5U, Entry(signer.chain_pem, "", 0, 0))

    def revoked(self):
        """The names of those among A, B and C whose tokens fail."""
        names, now = "", time.time()
        for name, signer in zip("ABC", (A, B, C), strict=True):
            source, lists = (
                Source({X5U: Lookup(signer.chain_pem)}),
                StoredLists(self.directory / "state"),
            )
            result = Verifier(self.passport, source, lists).verify(
                identity(signer, claims(now)), call(), now
            )
            assert result.failure in ("", "certificate_revoked")
            names += name if result.failure else ""
        return names

    @property
    def state(self):
        [state] = self.refresher.states(time.time()).values()
        return state


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    site.refresher.stop()


@pytest.mark.parametrize(
    ("entry", "content", "revoked"),
    [
        (INDIRECT, crl(PA), ""),
        (INDIRECT, crl(PA, A), "A"),
        (INDIRECT, crl(PA, C, A, B), "ABC"),  # B's entry has no issuer of its own
        (INDIRECT, crl(PA, MIDDLE, encoding=Encoding.DER), "AB"),
        (INDIRECT, b"\xef\xbb\xbf0 comment\r\n" + crl(PA, B).replace(b"\n", b"\r\n"), "B"),
        (INDIRECT, crl(PA, A, age=2 * DAY), "A"),
        (ORDINARY, crl(CA, OTHER), "C"),
        (ORDINARY, crl(MIDDLE, B), "B"),
    ],
    ids=["empty", "one", "inherited issuer", "CA in DER", "Windows", "overdue", "root", "middle"],
)
def test_a_list_revokes_what_it_names_and_all_below(site, entry, content, revoked):
    assert site.follow(entry, content) == ""
    assert site.revoked() == revoked


def test_a_serial_number_counts_only_under_its_issuer(site):
    model = C.certificate
    twin = x509.CertificateBuilder(model.issuer, model.subject, model.public_key())
    twin = twin.serial_number(A.certificate.serial_number)
    twin = twin.not_valid_before(model.not_valid_before_utc).not_valid_after(
        model.not_valid_after_utc
    )
    holder = type(C)(C.key, twin.sign(OTHER.key, model.signature_hash_algorithm))
    assert site.follow(INDIRECT, crl(PA, holder, B)) == ""
    assert site.revoked() == "B"


def test_each_ca_may_have_a_list_of_its_own(site):
    (site.directory / "second").write_bytes(crl(MIDDLE, A))
    assert site.follow([ORDINARY, {"file": "second"}], crl(CA, OTHER)) == ""
    assert site.revoked() == "AC"


UNKNOWN = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), b"\5\0")
BAD = {
    "not a CRL": b"<html>",
    "in PEM or DER": crl(PA, B, encoding=Encoding.DER)[:-9],
    "not signed by its 'signer'": crl(crl_signer(), B),
    "older than the one in force": crl(PA, B, age=DAY / 2),
    "delta CRL": crl(PA, B, extensions=[(x509.DeltaCRLIndicator(1), True)]),
    "unknown critical extension": crl(PA, B, extensions=[(UNKNOWN, True)]),
    "holds 2 CRLs": crl(PA, B) * 2,
}


@pytest.mark.parametrize("cause", BAD)
def test_the_last_good_list_outlasts_a_bad_one_and_a_restart(site, cause):
    site.follow(INDIRECT, crl(PA, A, age=3600))
    site.refresher.stop()
    site.refresher = CrlRefresher(site.directory / "state")
    problem = site.follow(INDIRECT, BAD[cause])
    assert cause in problem
    assert "the last good one stays" in problem
    assert (site.revoked(), site.state.failing) == ("A", True)
    assert site.state.age is not None


def test_a_list_that_was_never_had_revokes_nothing_and_is_failing(site):
    assert "No such file" in site.follow(INDIRECT)
    assert (site.revoked(), site.state) == ("", (True, None, None))


def test_only_a_named_signer_may_revoke_for_others(site):
    assert "needs a 'signer'" in site.follow(ORDINARY, crl(PA, A))
    assert "needs a 'signer'" in site.follow(ORDINARY, crl(OTHER, A))
    assert site.revoked() == ""


def test_a_forged_list_of_an_intermediate_revokes_nothing_and_replaces_nothing(site):
    impostor = make_ca("Middle")
    site.follow(ORDINARY, crl(impostor, A))
    assert site.revoked() == ""
    site.cache(make_signer(impostor))
    site.follow(ORDINARY)
    assert site.revoked() == ""
    site.cache(A)
    assert "no valid signature" in site.follow(ORDINARY)
    assert site.follow(ORDINARY, crl(MIDDLE, B, age=60)) == ""
    assert "no valid signature" in site.follow(ORDINARY, crl(impostor))
    assert "in no chain" in site.follow(ORDINARY, crl(make_ca("Unheard of")))
    assert site.revoked() == "B"


def test_a_url_is_fetched_again_and_its_list_outlasts_its_server(site, server):
    (site.directory / "https.pem").write_bytes(server.https_ca)
    entry = {"url": server.serve("sti.crl", crl(PA, A)), "signer": "pa.pem", "refresh": "50ms"}
    site.follow(entry, https_ca="https.pem")
    until(lambda: site.revoked() == "A")
    server.serve("sti.crl", crl(PA, B, encoding=Encoding.DER))
    until(lambda: site.revoked() == "B")
    assert not site.state.failing
    server.die()
    until(lambda: site.state.failing)
    assert site.revoked() == "B"
