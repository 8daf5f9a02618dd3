"""The cfg's sorting of Request-URIs, held to Python's."""

import random
import re
from collections import Counter

from rp_module.decision.dialled import DialPlan
from rp_module.shipped import SHIPPED
from tests.live import request_uris
from tests.live.phones import until, values
from tests.live.servers import HOST
from tests.unit.policy.policies import load

# A script that rewrites the Request-URI as a header tells it, and answers with the cfg's sorting.
PROBE = {
    "kamailio": """request_route {
        if (is_present_hf("X-Rewrite")) $ru = $hdr(X-Rewrite);
        $var(parsed) = 0;
        if ($ou != $null && $ru != $null) $var(parsed) = 1;
        $var(ordinary) = 0;
        if (route(_RP_IS_ORDINARY_URI)) $var(ordinary) = 1;
        sl_send_reply("200",
            "OK $var(parsed)$var(ordinary)$var(rp_is_emergency)$var(rp_is_access)");
        exit;
    """,
    "opensips": """route {
        if (is_present_hf("X-Rewrite")) $ru = $hdr(X-Rewrite);
        $var(parsed) = 0;
        if ($ou != NULL && $ru != NULL) $var(parsed) = 1;
        $var(ordinary) = 0;
        if (route(rp_is_ordinary_uri)) $var(ordinary) = 1;
        sl_send_reply(200, "OK $var(parsed)$var(ordinary)$var(rp_is_emergency)$var(rp_is_access)");
        exit;
    """,
}


def native_with(start):
    """The native example, with another start to its main route."""
    config = (SHIPPED / HOST / "examples" / "native.cfg").read_text()
    config, changes = re.subn(r"(?m)^(request_)?route \{", lambda _: start, config)
    assert changes == 1
    return config


def sorting(phone, came, stands=None):
    """Whether the host could parse it, and whether it is ordinary, emergency and access."""
    headers = [f"X-Rewrite: {stands}"] if stands else []
    call = phone.send(None, *headers, method="MESSAGE", uri=came, to="sip:bob@example.com")
    return [digit == "1" for digit in call.response(200).start_line[-1][-4:]]


def test_generated_request_uris_are_sorted_as_python_sorts_them(start_proxy, tmp_path):
    proxy = start_proxy(request_uris.POLICY, way="native", config=native_with(PROBE[HOST]))
    plan = DialPlan(load(tmp_path, request_uris.POLICY, head=""))
    phone, generator, seen = proxy.phone(), random.Random(5031), Counter()
    for _ in range(4000):
        uris = [request_uris.generate(generator) for _ in range(generator.choice([1, 1, 2]))]
        parsed, ordinary, sos, access = sorting(phone, *uris)
        dialled = list(map(plan.classify, uris))
        is_emergency, is_access = any(d.emergency for d in dialled), any(d.access for d in dialled)
        assert not (ordinary and (is_emergency or is_access)), uris
        if parsed:
            assert sos == is_emergency, uris
            assert access >= is_access, uris
        seen.update(emergency=sos, access=is_access, ordinary=ordinary, doubt=access > is_access)
    assert min(seen["emergency"], seen["access"], seen["ordinary"]) > 300
    assert seen["doubt"] < seen["ordinary"] / 4
    assert [line for line in proxy.log.splitlines() if "ERROR" in line and "pars" not in line] == []


def test_the_forms_that_carriers_send_are_ordinary_and_a_reload_is_followed(start_proxy):
    proxy = start_proxy(request_uris.POLICY, way="native", config=native_with(PROBE[HOST]))
    phone = proxy.phone()
    assert [uri for uri in request_uris.CARRIER_FORMS if not sorting(phone, uri)[1]] == []
    assert [uri for uri in request_uris.EMERGENCY_FORMS if not sorting(phone, uri)[2]] == []
    assert proxy.reload(request_uris.POLICY.replace('"911"', '"999"')).returncode == 0
    until(lambda: sorting(phone, "sip:+999@h")[2] and sorting(phone, "sip:911@h")[1])


def test_each_spelling_of_an_emergency_call_is_marked(start_proxy, way):
    proxy = start_proxy(request_uris.POLICY, way=way)
    phone = proxy.phone()
    for uri in request_uris.EMERGENCY_FORMS:
        assert values(proxy.passes(phone.send(uri=uri, to="sip:bob@example.com"))) == ["esnet.1"]
    assert values(proxy.passes(phone.send(uri="sip:+9112345678@example.com"))) == []
