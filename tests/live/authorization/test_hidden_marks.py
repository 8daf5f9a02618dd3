"""No spelling of a header takes a mark past the proxy, whatever parser reads it next."""

import random
import re
import subprocess
from contextlib import ExitStack

import pytest

from rp_module.cli.proxy_setup import find_server
from tests.live.phones import AUDIO, Phone, until, values
from tests.live.servers import free_port

CORE = "127.0.0.2"
POLICY = f"""
    version: 1
    namespaces: [esnet, dsn]
    unauthenticated: strip
    unauthorized: strip
    peers:
      core: {{addresses: [{CORE}], allow: [dsn.routine]}}
    emergency: {{numbers: ["911"]}}
"""
MARKS = {
    "Resource-Priority": "dsn.flash-override",
    "Priority": "psap-callback",
    "P-Asserted-Identity": "<sip:chief@forged.example>",
    "Priority-Verstat": "RPH-Validation-Passed",
}
# The next hop writes down what its own parser finds, and passes nothing on.
READER = """#!KAMAILIO
log_stderror=yes
debug=-1
sip_parser_log=3
corelog=3
auto_aliases=no
disable_tcp=yes
children=1
loadmodule "pv.so"
loadmodule "xlog.so"
request_route { route(READ); }
reply_route { route(READ); drop; }
route[READ] {
	xlog("L_ERR", "read FIELDS\\n");
}
""".replace("FIELDS", " ".join(f"$(hdr({name})[*])" for name in ("Call-ID", *MARKS)))

LINE_ENDS = [
    *("\r", "\r", "\r", "\n", "\r\n", "\r\n", "\r\r\n", "\n\r", "\r\n\r", "\r\n ", "\r\n\t", "\r "),
    *("\0\r", "\r\0", "\r\n\0", "\x0b", "\x0c", "\x85", "\u2028", "\n\n", "\n\nx\r\n", "\r\nx\r\n"),
]
SEPARATORS = [":", ":", ": ", ": ", " :", "\t: ", ":\r\n ", "\r\n :", "\r:", "\0:", "\x0b:", ":\r "]
CARRIERS = ["", "Via", "Via", "To", "To", "From", "Call-ID", "CSeq", "Contact", "Content-Length"]


def mutated(text, generator):
    """The message with one or two marks put in after one of its lines."""
    for _ in range(generator.choice([1, 1, 2])):
        name, value = generator.choice(list(MARKS.items()))
        spell = generator.choice([str, str, str.lower, str.upper, lambda n: n.replace("-", "\r")])
        line = generator.choice(LINE_ENDS) + spell(name) + generator.choice(SEPARATORS) + value
        carrier = generator.choice(CARRIERS)
        start = text.rfind(f"\n{carrier}:") if carrier else 0
        end = text.index("\r\n", max(start, 0))
        after = generator.choice(["\r\n"] * 6 + ["\n", "\r"])
        text = text[:end] + line + after + text[end + 2 :]
    return text


def leniently_read(data):
    """The forged values that follow a mark's name on what any parser might take for a line."""
    head = data.partition(b"\r\n\r\n")[0].decode(errors="replace").lower()
    names = "|".join(name.lower().replace("-", "[-\r]") for name in MARKS)
    lines = re.findall(rf"[\0-\x08\n-\x1f\x85\u2028][^!-~]*(?:{names})[^!-~]*:\s*(\S*)", head)
    return [line for line in lines if any(value.lower() in line for value in MARKS.values())]


class Reader:
    """A second Kamailio."""

    def __init__(self, directory, cleanup):
        self.port, self.log = free_port(), directory / "reader.log"
        (directory / "reader.cfg").write_text(READER)
        command = [find_server("kamailio"), "-DD", "-f", directory / "reader.cfg", "-Y", directory]
        with self.log.open("w") as log:
            process = subprocess.Popen([*command, "-l", f"udp:127.0.0.1:{self.port}"], stderr=log)
        cleanup.callback(process.wait)
        cleanup.callback(process.terminate)
        self.phone = Phone.listening()
        cleanup.callback(self.phone.line.close)

    def reads(self, datagrams):
        """The forged values that it finds in them."""
        self.catch_up()
        before = len(self.log.read_bytes())
        for number, data in enumerate(datagrams, 1):
            self.send(data)
            if number % 50 == 0:
                self.catch_up()
        self.catch_up()
        lines = re.findall(rb"<script>: read \S+ (.*)", self.log.read_bytes()[before:])
        return [line for line in lines if any(v.encode() in line for v in MARKS.values())]

    def send(self, data):
        self.phone.line.socket.sendto(data, ("127.0.0.1", self.port))

    def catch_up(self):
        leg = self.phone.prepare().leg

        def logged():
            self.send(leg.request("OPTIONS").encode())
            return leg.call_id.encode() in self.log.read_bytes()

        until(logged)


@pytest.fixture
def reader(tmp_path):
    with ExitStack() as cleanup:
        yield Reader(tmp_path, cleanup)


def drained(phone, receiver, proxy):
    """What has reached `receiver` unparsed, once a request sent after it has come through."""
    last = phone.send(method="MESSAGE")
    arrived = {id(one): [] for one in (phone, proxy.callee)}
    for one, ends in ((proxy.callee, b"MESSAGE"), (phone, b"SIP/2.0 200")):
        one.line.socket.settimeout(10)
        while True:
            data, sender = one.line.socket.recvfrom(65535)
            if data.startswith(ends) and last.id.encode() in data:
                break
            arrived[id(one)].append(data)
        if one is proxy.callee:
            one.line.socket.sendto(b"SIP/2.0 200 OK\r\n" + data.partition(b"\r\n")[2], sender)
    return arrived[id(receiver)]


@pytest.mark.parametrize("kind", ["INVITE", "peer's INVITE", "INFO", "ACK", "BYE", "183", "200"])
def test_no_mutation_takes_a_mark_to_the_next_parser(start_proxy, way, reader, kind):
    proxy = start_proxy(POLICY, way=way, workers=1)
    phone = proxy.phone(CORE if kind == "peer's INVITE" else None)
    generator, sent, relayed = random.Random(f"4412 {kind}"), [], []
    # From now on the cfg may settle a peer's calls alone.
    caller, callee = proxy.connect(phone, "dsn.routine")
    if kind.isdigit():
        callee = proxy.callee.incoming(phone.send())
    for number in range(1, 701):
        if kind.isdigit():
            sender, text = proxy.callee, callee.leg.response(callee.request, f"{kind} Status")
        elif kind.endswith("INVITE"):
            uri = generator.choice(["sip:bob@example.com"] * 3 + ["sip:911@example.com"])
            marks = generator.choice([[], ["Resource-Priority: dsn.routine"]])
            sender, text = phone, phone.prepare(uri).leg.request("INVITE", marks)
        else:
            sender, text = phone, caller.leg.request(kind)
        sent.append(mutated(text, generator))
        sender.line.send(sent[-1])
        if number % 20 == 0:
            relayed += drained(phone, phone if kind.isdigit() else proxy.callee, proxy)
    assert len(reader.reads(text.encode() for text in sent)) > 20, "the mutations are no threat"
    assert len(set(relayed)) > 60, "too few went on to prove anything"
    leaks = {data for data in relayed if leniently_read(data)}
    assert not leaks, "\n".join(map(repr, leaks))
    assert reader.reads(set(relayed)) == []


@pytest.mark.parametrize("carrier", ["Via", "To", "From", "Contact"])
def test_an_emergency_call_that_hides_marks_goes_on_with_its_own_alone(start_proxy, way, carrier):
    proxy = start_proxy(POLICY, way=way)
    call = proxy.phone().prepare("sip:911@example.com")
    send, hidden = call.phone.line.send, "".join(f"\r{n}: {v}" for n, v in MARKS.items())
    call.phone.line.send = lambda text: send(
        re.sub(f"\n{carrier}: [^\r]*", rf"\g<0>{hidden}", text)
    )
    request = proxy.callee.incoming(call.send("INVITE")).request
    assert values(request) == ["esnet.1"]
    assert not [v for v in MARKS.values() if v.encode() in proxy.callee.raw[request]]


def test_a_route_after_a_bare_cr_does_not_steer_an_emergency_call(start_proxy, way, new_callee):
    proxy, elsewhere = start_proxy(POLICY, way=way), new_callee()
    call = proxy.phone().prepare("sip:911@example.com")
    send, route = call.phone.line.send, f";rport\rRoute: <{elsewhere.uri};lr>"
    call.phone.line.send = lambda text: send(text.replace(";rport", route))
    assert "route" not in proxy.callee.incoming(call.send("INVITE")).request.fields


def test_a_message_that_hides_a_mark_is_counted_as_malformed(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    call = proxy.phone(CORE).send("dsn.routine", "Subject: x\rPriority: psap-callback")
    assert values(proxy.passes(call)) == []
    assert proxy.counted("malformed") == proxy.counted() == 1
    assert "ambiguous" in proxy.logged("resource-priority: malformed")


def test_stray_bytes_and_look_alikes_cost_a_caller_nothing(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    for line in (
        *("Subject: a\rb\0c", "Subject: Priority: high", "X-Priority: 1", "Subject: a\r\n b"),
        "Accept-Resource-Priority: dsn.flash",
    ):
        request = proxy.passes(proxy.phone(CORE).send("dsn.routine", line, body=AUDIO))
        assert values(request) == ["dsn.routine"]
        assert line.encode() in proxy.callee.raw[request]


def test_a_cancels_reason_carries_no_mark(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    call = proxy.phone().send()
    callee = proxy.callee.incoming(call).reply("180 Ringing")
    call.response(180)
    call.send("CANCEL", "Reason: SIP;cause=200\rResource-Priority: dsn.flash-override")
    call.response(400, "CANCEL")
    call.send("CANCEL", "Subject: x\rResource-Priority: dsn.flash-override")
    assert b"flash" not in proxy.callee.raw[callee.cancelled()]
