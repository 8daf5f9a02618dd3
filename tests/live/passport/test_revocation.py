"""Carriers' certificates and their revocation, through a running server."""

import json

from rp_module.passport.authority import issue, make_ca, make_signer
from tests.live.certificate_server import CertificateServer
from tests.live.phones import until
from tests.live.servers import rpctl
from tests.live.signing import CA, SIGNER, counted, granted, policy, token
from tests.unit.passport import look_alikes
from tests.unit.passport.look_alikes import crl, crl_signer

PA = crl_signer()


def with_crl(directory, server=None, **entry):
    keys = json.loads(policy(directory, server))
    (directory / "pa.pem").write_bytes(PA.chain_pem)
    entry |= {"signer": str(directory / "pa.pem"), "refresh": "100ms"}
    keys["passport"]["authorities"][0]["crl"] = entry
    return json.dumps(keys)


def test_odd_chains_are_fetched_and_an_unreadable_root_is_only_named(start_proxy, tmp_path):
    root = make_ca("Carrier")
    middle = look_alikes.ca_with("Middle", root, look_alikes.CRITICAL_POLICIES)
    signer = issue("Signer", middle, [look_alikes.CRITICAL_POLICIES])
    odd = look_alikes.with_null_parameters
    with CertificateServer() as server:
        text = policy(tmp_path, server)
        (tmp_path / "ca.pem").write_bytes(look_alikes.UNREADABLE + odd(root, root) + CA.chain_pem)
        url = server.serve("sti/odd.pem", odd(signer, middle) + odd(middle, root))
        proxy = start_proxy(text)
        until(lambda: granted(proxy, "ets.0", token("ets.0", signer=signer, x5u=url)))
    assert granted(proxy, "ets.0", token("ets.0")) == ["ets.0"]
    assert "at line 1" in proxy.logged("warning: certificate 1 of")
    for result in (rpctl("check", proxy.policy), proxy.reload(text)):
        assert (result.returncode, result.stderr.count("certificate 1 of")) == (0, 1)


def test_a_cached_signer_is_revoked_and_stays_so_without_the_crls_server(start_proxy, tmp_path):
    signer = make_signer(make_ca("Middle", CA))
    with CertificateServer() as server:
        url = server.serve("sti/a.pem", signer.chain_pem)
        proxy = start_proxy(with_crl(tmp_path, server, url=server.serve("sti.crl", crl(PA))))

        def grant():
            return granted(proxy, "ets.0", token("ets.0", signer=signer, x5u=url))

        until(grant)
        server.serve("sti.crl", crl(PA, signer))
        until(lambda: not grant())
        assert counted(proxy, "certificate_revoked") == 1
        assert server.requests.count("/sti/a.pem") == 1
        assert proxy.metric("rp_crl_failing") == 0
    until(lambda: proxy.metric("rp_crl_failing"))
    proxy.logged("the last good one stays")
    proxy.restart()
    assert (grant(), counted(proxy, "certificate_revoked")) == ([], 1)
    assert proxy.metric("rp_crl_failing") == 1
    assert proxy.metric("rp_crl_age_seconds") > 0
    assert granted(proxy, "ets.0", token("ets.0")) == ["ets.0"]


def test_a_file_revokes_from_the_first_call_and_is_read_again(start_proxy, tmp_path):
    file = tmp_path / "sti.crl"
    file.write_bytes(crl(PA, SIGNER))
    proxy = start_proxy(with_crl(tmp_path, file=str(file)), way="native")
    assert granted(proxy, "ets.0", token("ets.0")) == []
    file.write_bytes(crl(PA))
    until(lambda: granted(proxy, "ets.0", token("ets.0")))


def test_a_second_authority_with_the_same_root_does_not_undo_a_revocation(start_proxy, tmp_path):
    file = tmp_path / "sti.crl"
    file.write_bytes(crl(PA, SIGNER))
    keys = json.loads(with_crl(tmp_path, file=str(file)))
    [listed] = keys["passport"]["authorities"]
    unlisted = {key: value for key, value in listed.items() if key != "crl"}
    keys["passport"]["authorities"] = [unlisted, listed]
    proxy = start_proxy(json.dumps(keys))
    assert granted(proxy, "ets.0", token("ets.0")) == []
    (tmp_path / "other.pem").write_bytes(make_ca("Other").chain_pem)
    listed["ca"] = str(tmp_path / "other.pem")
    assert proxy.reload(json.dumps(keys)).returncode == 0
    assert granted(proxy, "ets.0", token("ets.0")) == ["ets.0"]
