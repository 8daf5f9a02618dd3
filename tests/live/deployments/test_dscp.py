"""`dscp`: a rank's code point reaches the script, and through rtpengine the call's RTP."""

import re
import socket
from contextlib import ExitStack

import pytest

from rp_module.shipped import SHIPPED
from tests.live.deployments.rtpengine import MEDIA_HOST, Rtpengine
from tests.live.phones import PATIENCE
from tests.live.scripts import start_edited
from tests.live.servers import HOST, ROUTERS, WAYS

CORE = "127.0.0.2"
POLICY = f"""
    version: 1
    namespaces: [esnet, ets, dsn]
    order: [esnet, ets, dsn.flash, dsn.priority, [dsn.routine, unmarked]]
    peers: {{core: {{addresses: [{CORE}], allow: [ets.0, dsn.flash]}}}}
    emergency: {{numbers: ["911"]}}
    dscp: {{dsn.flash: 0, ets.4: 44, esnet.0: 46}}
"""
RTP = bytes.fromhex("80000001000000a000000001") + bytes(160)
DOCUMENTED = re.search(r"route\[OFFER\][^`]*", (SHIPPED / "docs/reference/policy.md").read_text())[
    0
]
ROUTES = DOCUMENTED if HOST == "kamailio" else DOCUMENTED.replace("$null", "NULL")
ROUTES += "onreply_route[ANSWER] { if ($rs == 200) rtpengine_answer(); }\n"


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


def told(proxy, phone, marks=None, **options):
    return proxy.passes(phone.send(marks, **options)).first("x-dscp")


def check_code_points(proxy, null):
    core = proxy.phone(CORE)
    for _ in range(4):  # the cfg soon settles a peer's calls by itself
        marks = (None, "dsn.priority", "dsn.flash", "ets.4", "ets.0")
        assert [told(proxy, core, each) for each in marks] == [null, null, "0", "44", "44"]
    assert told(proxy, proxy.phone(), uri="sip:911@example.com") == "46"


@pytest.mark.parametrize("way", WAYS[1:])
def test_the_script_reads_the_code_point_of_a_rank_and_those_above(start_proxy, way):
    native = 'append_hf("X-Dscp: $avp(rp_dscp)\\r\\n");'
    kemi = 'KSR.hdr.append(f"X-Dscp: {judgement.dscp}\\r\\n")'
    proxy = start_edited(start_proxy, POLICY, way, "after the judgement", native, kemi)
    check_code_points(proxy, "None" if way == "kemi" else "<null>")
    assert proxy.reload(POLICY.replace("dsn.flash: 0", "dsn.routine: 8")).returncode == 0
    for phone in [proxy.phone(), proxy.phone(CORE)] * 3:
        assert told(proxy, phone) == "8"


@pytest.mark.kamailio
@pytest.mark.parametrize(
    ("language", "statement", "null"),
    [
        ("lua", 'KSR.hdr.append("X-Dscp: " .. tostring(judgement.dscp) .. "\\r\\n")', "nil"),
        ("javascript", 'KSR.hdr.append("X-Dscp: " + judgement.dscp + "\\r\\n");', "null"),
    ],
)
def test_so_does_one_in_another_language(start_proxy, language, statement, null):
    proxy = start_proxy(POLICY, way=language, started=False)
    script = (SHIPPED / "kamailio" / "examples" / ROUTERS[language]).read_text()
    edited = re.sub(r"(?=KSR.notice\(.cdr)", lambda _: f"{statement}\n", script)
    (proxy.directory / ROUTERS[language]).write_text(edited)
    check_code_points(proxy.start(), null)


def offer(receiver):
    session = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
    return f"{session}m=audio {receiver.getsockname()[1]} RTP/AVP 0\r\n"


def code_point(sender, description, receiver):
    """Of a packet that is sent to where the description says."""
    sender.sendto(RTP, (MEDIA_HOST, int(re.search(r"m=audio (\d+)", description.body)[1])))
    _, [(_, _, tos)], _, _ = receiver.recvmsg(2000, socket.CMSG_SPACE(1))
    return tos[0] >> 2


def test_rtpengine_marks_the_media_both_ways_and_across_a_reinvite(start_proxy, tmp_path, cleanup):
    control = f"udp:{Rtpengine(tmp_path, cleanup).address}"
    module = f'loadmodule "rtpengine.so"\nmodparam("rtpengine", "rtpengine_sock", "{control}")\n'
    config = (SHIPPED / HOST / "examples" / "native.cfg").read_text()
    config = config.replace("include_file", f"{module}include_file").replace(
        "\troute(RP);",
        'if (is_method("INVITE")) { route(OFFER); t_on_reply("ANSWER"); }\n\troute(RP);',
    )
    proxy = start_proxy(POLICY, way="native", config=config + ROUTES)
    for marks, user, expected in [("ets.2", "bob", 44), (None, "911", 46), (None, "bob", 0)]:
        near, far = (cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in "ab")
        for end in (near, far):
            end.bind(("127.0.0.1", 0))
            end.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
            end.settimeout(PATIENCE)
        caller = proxy.phone(CORE).send(marks, uri=f"sip:{user}@example.com", body=offer(near))
        callee = proxy.callee.incoming(caller)
        for is_reinvite in (False, True):
            if is_reinvite:
                caller.send("INVITE", body=offer(near))
                callee.expect("INVITE")
            invite = callee.request
            answer = callee.pick_up(caller, body=offer(far))
            assert (code_point(near, answer, far), code_point(far, invite, near)) == (expected,) * 2
