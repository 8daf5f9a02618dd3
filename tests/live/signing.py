"""A CA and its signer on disk, a policy that trusts them, and calls that carry their tokens."""

import json
import time

from rp_module.passport.authority import DAY, make_ca, make_signer
from tests.live.phones import values
from tests.unit.passport.tokens import CALLEE, CALLER, X5U, claims, identity

CORE, CARRIER = "127.0.0.2", "127.0.0.3"
MARK = "Priority: psap-callback"
SOS = "urn:service:sos"
PARTIES = {"caller": f"sip:+{CALLER}@example.com", "uri": f"sip:+{CALLEE}@example.com"}

CA = make_ca()
SIGNER = make_signer(CA)
FOREIGN = make_signer(make_ca("Foreign"))
EXPIRED = make_signer(CA, start=time.time() - 2 * DAY, days=1)
FOREIGN_X5U = "https://certs.example.net/foreign.pem"
EXPIRED_X5U = "https://certs.example.net/expired.pem"


def policy(directory, server=None, sign=False, vouches=True, **more):
    """Certificates are fetched from `server`, and from nowhere without one."""

    def saved(name, content):
        (directory / name).write_bytes(content)
        return str(directory / name)

    signers = {X5U: SIGNER, FOREIGN_X5U: FOREIGN, EXPIRED_X5U: EXPIRED}
    authority = {
        "ca": saved("ca.pem", CA.chain_pem),
        "allow": ["esnet.2", "ets.0", "wps.0"],
        "callbacks": vouches,
        "certificates": {
            url: saved(url.rpartition("/")[2], signer.chain_pem) for url, signer in signers.items()
        },
    }
    passport = {"authorities": [authority]}
    if server:
        authority["x5u"] = [f"{server.prefix}sti/"]
        passport["https_ca"] = saved("https.pem", server.https_ca)
    if sign:
        key = saved("signer.key", SIGNER.key_pem)
        passport["sign"] = {"key": key, "x5u": X5U, "namespaces": ["esnet", "ets", "wps"]}
    usual = {
        "version": 1,
        "namespaces": ["esnet", "dsn", "ets", "wps"],
        "peers": {
            "core": {
                "addresses": [CORE],
                "asserts_identity": True,
                "allow": ["dsn.flash", "ets.1"],
            },
            "carrier": {"addresses": [CARRIER], "allow": ["dsn.flash"], "require_passport": True},
        },
        "emergency": {"numbers": ["911"]},
        "passport": passport,
    }
    return json.dumps(usual | more)


def token(*auth, signer=SIGNER, x5u=X5U, **changes):
    return identity(signer, claims(time.time(), *auth, **changes), x5u)


def send(proxy, marks, *tokens, headers=(), source=None, **options):
    lines = [f"Identity: {header}" for header in tokens]
    return proxy.phone(source).send(marks, *lines, *headers, **(PARTIES | options))


def granted(proxy, marks, *tokens, **options):
    """The values with which such a call reaches the next hop."""
    return values(proxy.passes(send(proxy, marks, *tokens, **options)))


def counted(proxy, result):
    return proxy.metric("rp_passports_total", result=result)
