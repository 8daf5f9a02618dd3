"""`overload_control` as a server: what a peer is told in its Via, and what it gets."""

import re
import time

import pytest

from rp_module.cli.proxy_setup import find_server, version_of
from tests.live.messages import vias
from tests.live.phones import until, values
from tests.live.servers import HOST, rpctl

OBEYS, IGNORES, PLAIN = "127.0.0.2", "127.8.1.1", "127.0.0.4"
POLICY = f"""
    version: 1
    namespaces: [esnet, ets]
    peers:
      obeys: {{addresses: [{OBEYS}, "::1"], allow: [ets.0], overload_control: true}}
      ignores: {{addresses: [127.8.0.0/16], overload_control: true}}
      plain: {{addresses: [{PLAIN}]}}
    emergency: {{numbers: ["911"]}}
"""
# The others drop a message with a comma between quotes in its Via.
READS_LISTS = HOST == "kamailio" and version_of(find_server(HOST)) >= (6,)
LOSS, RATE = ';oc;oc-algo="loss"', f';oc;oc-algo="{"loss," * READS_LISTS}rate"'


def told(response):
    """The parameters of overload control in its top Via, none of which may stand twice."""
    found = [(name, value) for name, value in vias(response)[0] if re.match("oc(-|$)", name)]
    assert len(found) == len(dict(found))
    return dict(found)


def declined(proxy, phone, offer, **options):
    call = phone.send(via_parameters=offer, **options)
    proxy.callee.incoming(call, options.get("method", "INVITE")).reply("603 Decline")
    return call.response(603)


@pytest.fixture(scope="module")
def calm(start_shared_proxy):
    return start_shared_proxy(POLICY, listen=("udp", "tcp", "udp:[::1]"))


def test_every_relayed_response_says_that_there_is_no_limit(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    caller = proxy.phone(OBEYS).send(via_parameters=RATE)
    callee = proxy.callee.incoming(caller).reply("180 Ringing")
    responses = [caller.response(180), callee.pick_up(caller)]
    caller.send("BYE")
    callee.expect("BYE")
    callee.reply("200 OK")
    responses.append(caller.response(200))
    seen = list(map(told, responses))
    sequence = [each.pop("oc-seq") for each in seen]
    assert seen == [{"oc": "0", "oc-algo": '"rate"', "oc-validity": "0"}] * 3
    assert all(re.fullmatch(r"\d{1,12}\.\d{1,5}", number) for number in sequence)
    assert float(sequence[0]) < float(sequence[1]) < float(sequence[2])


@pytest.mark.parametrize(
    ("offer", "chosen"),
    [
        (LOSS, "loss"),
        (";oc", "loss"),
        (';oc-algo="RATE";x="a;oc=1$ru(";OC', "rate"),
        (' ; oc;\r\n oc-algo="loss"', "loss"),
        *[(';oc;oc-algo="A, rate ,loss"', "rate"), (';oc;oc-algo="A,loss"', "loss")] * READS_LISTS,
    ],
)
def test_one_of_the_offered_algorithms_is_chosen(calm, offer, chosen):
    response = declined(calm, calm.phone(OBEYS), offer)
    assert (told(response)["oc"], told(response)["oc-algo"]) == ("0", f'"{chosen}"')
    assert dict(vias(response)[0]).get("x") == ('"a;oc=1$ru("' if "x=" in offer else None)


@pytest.mark.parametrize("listener", ["tcp", "udp:[::1]"])
def test_it_is_told_over_other_transports(calm, listener):
    phone = calm.phone(OBEYS if listener == "tcp" else "::1", listener)
    assert told(declined(calm, phone, LOSS, method="MESSAGE"))["oc-validity"] == "0"


def test_nobody_else_is_told_anything(calm):
    for source in (PLAIN, "127.0.0.9"):
        assert told(declined(calm, calm.phone(source), LOSS)) == {"oc": None, "oc-algo": '"loss"'}
    assert told(declined(calm, calm.phone(OBEYS), "")) == {}


@pytest.mark.parametrize("source", [OBEYS, PLAIN])
def test_what_a_next_hop_writes_into_lower_vias_does_not_travel_upstream(calm, source):
    lower = "Via: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bKlower;oc"
    call = calm.phone(source).send(None, lower, via_parameters=";oc")
    callee = calm.callee.incoming(call)
    own, *others = callee.request.fields["via"]
    forged = (via.replace(";oc", ";oc=100;oc-validity=60000;oc-seq=9.9") for via in others)
    callee.request.fields["via"] = [", ".join((own, *forged))]
    callee.reply("603 Decline")
    response = call.response(603)
    assert told(response).get("oc") == ("0" if source == OBEYS else None)
    assert vias(response)[1:] == [[("branch", "z9hG4bKlower")]]


@pytest.mark.kamailio
def test_the_answer_to_options_has_it(calm):
    call = calm.phone(OBEYS).send(method="OPTIONS", uri=calm.uri, via_parameters=RATE)
    assert told(call.response(200))["oc-algo"] == '"rate"'


def test_a_reload_turns_it_on_and_off(start_proxy):
    off = POLICY.replace("overload_control: true", "overload_control: false")
    proxy = start_proxy(off)
    phone = proxy.phone(OBEYS)
    for policy, value in ((POLICY, "0"), (off, None), (POLICY, "0")):
        assert proxy.reload(policy).returncode == 0
        until(lambda value=value: told(declined(proxy, phone, LOSS))["oc"] == value)


def test_our_own_failure_lets_the_response_go_on(start_proxy):
    proxy = start_proxy(POLICY, started=False)
    proxy.script_addition = """
from rp_module.overload.signalling import Signalling
Signalling.edit_response = None
"""
    proxy.errors_expected = True
    proxy.start()
    assert told(declined(proxy, proxy.phone(OBEYS), LOSS))["oc"] is None
    assert proxy.metric("rp_errors_total", stage="signalling") == 1


class Sender:
    """Offers so many MESSAGEs a second. If it obeys, it is the RFCs' reference algorithms."""

    def __init__(self, phone, offer, rate, obeys):
        self.phone, self.offer, self.rate, self.obeys = phone, offer, rate, obeys
        self.feedback = {"oc-validity": "0"}
        self.offered = self.owed = self.free_at = 0
        self.responses = []

    def step(self, elapsed):
        while self.phone.listen(0):
            self.responses.append(response := self.phone.unread.pop())
            if told(response).get("oc"):
                self.feedback = told(response)
        while self.offered < elapsed * self.rate:
            self.offered += 1
            if not self.obeys or self.feedback["oc-validity"] == "0" or self._may_send(elapsed):
                self.phone.send(method="MESSAGE", via_parameters=self.offer)

    def _may_send(self, now):
        value = int(self.feedback["oc"])
        if self.feedback["oc-algo"] == '"loss"':
            assert 0 <= value <= 100
            held, self.owed = divmod(self.owed + value, 100)
            return not held
        if self.free_at - now > 4 / value:
            return False
        self.free_at = max(self.free_at, now) + 1 / value
        return True

    def count(self, status):
        return sum(response.status == status for response in self.responses)


def offer_load(proxy, senders, seconds):
    """The first half lets the limits settle, and is forgotten."""
    start, is_settled = time.monotonic(), False
    while (elapsed := time.monotonic() - start) < seconds:
        if elapsed > seconds / 2 and not is_settled:
            is_settled = True
            for sender in senders:
                sender.responses.clear()
        for sender in senders:
            sender.step(elapsed)
        proxy.callee.listen(0.002)
        while proxy.callee.unread:
            proxy.callee.incoming(method="MESSAGE").reply("200 OK")
            proxy.callee.listen(0)


@pytest.mark.parametrize(("offer", "ignored"), [(RATE, RATE), (LOSS, "")], ids=["rate", "loss"])
def test_a_peer_that_obeys_is_seldom_refused_and_one_that_ignores_it_gains_nothing(
    start_proxy, offer, ignored
):
    proxy = start_proxy(POLICY + "    overload: {max_cps: 40}\n")
    obeys = Sender(proxy.phone(OBEYS), offer, 80, obeys=True)
    ignores = Sender(proxy.phone(IGNORES), ignored, 200, obeys=False)
    offer_load(proxy, [obeys, ignores], 6)
    state = {peer["peer"]: peer for peer in proxy.status()["signalling"]}
    assert int(obeys.feedback["oc-validity"]) > 0
    assert 15 <= state["obeys"]["allowed_rate"] <= 25
    assert obeys.count(200) >= 0.8 * ignores.count(200) > 30
    assert obeys.count(503) <= 0.25 * obeys.count(200)
    refusals = [response for response in ignores.responses if response.status == 503]
    assert len(refusals) > 4 * ignores.count(200)
    assert not any("retry-after" in response.fields for response in refusals)
    if ignored:
        assert proxy.metric("rp_peer_excess_total", peer="ignores") >= 0.9 * len(refusals)
        assert HOST == "opensips" or any(told(response)["oc"] for response in refusals)
    assert "Peer obeys is told" in rpctl("status", "--state-dir", proxy.state_dir).stdout

    until(lambda: proxy.metric("rp_peer_allowed_rate") == 0)
    last = told(declined(proxy, obeys.phone, offer))
    assert (last["oc"], last["oc-validity"]) == ("0", "0")
    assert float(last["oc-seq"]) > float(obeys.feedback["oc-seq"])


def test_without_any_budget_it_is_still_left_room_for_emergency_calls(start_proxy, way):
    proxy = start_proxy(POLICY + "    overload: {max_cps: 0.001}\n", way=way)
    phone = proxy.phone(OBEYS)
    declined(proxy, phone, RATE)
    phone.send(via_parameters=RATE).response(503)
    assert values(proxy.passes(phone.send("ets.0", via_parameters=RATE))) == ["ets.0"]

    def limit():
        feedback = told(declined(proxy, phone, RATE, uri="urn:service:sos"))
        return feedback["oc-validity"] != "0" and feedback

    assert int(until(limit)["oc"]) >= 5


def test_rpctl_check_says_what_the_host_cannot_do(calm):
    checked = rpctl("check", calm.policy, "--host", HOST)
    assert checked.returncode == 0
    assert checked.stderr.count("warning: overload_control:") == 2
    assert ("set overload_loss_only" in checked.stderr) == READS_LISTS
    assert ("offer one algorithm only" in checked.stderr) != READS_LISTS
    assert ("neither offered" in checked.stderr) == (HOST == "opensips")


@pytest.mark.opensips
def test_opensips_offers_nothing_to_a_next_hop(start_proxy, new_callee):
    callee = new_callee(OBEYS)
    proxy = start_proxy(POLICY, next_hop=callee.uri)
    assert told(proxy.passes(proxy.phone().send(), callee=callee)) == {}
