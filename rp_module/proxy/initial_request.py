"""Judges an initial request: refuses it, or removes what must not go on and plans the rest."""

import time

from rp_module.decision.caller import callback_names, emergency_callers
from rp_module.decision.decision import Decision, Refusal
from rp_module.decision.request import Request, read_request
from rp_module.policy.model import UNMARKED_RANK
from rp_module.proxy.credentials import believed_sender
from rp_module.proxy.host import Result
from rp_module.proxy.marks import HEADER, erase_hidden_marks, remove_unbelieved
from rp_module.proxy.passports import Findings, Passports
from rp_module.proxy.plan import Plan
from rp_module.proxy.report import report
from rp_module.proxy.responses import SUPPORTED, accept_header
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import Note, transaction_key
from rp_module.sip.message import Message
from rp_module.sip.uri import address_uri, parse_uri, split_addresses
from rp_module.telemetry import series

_MOST_PROVEN = 1024
_NO_TOKENS = Findings()
_SHED = Refusal(503, "Service Unavailable")
_AMBIGUOUS = Refusal(400, "Ambiguous Header")


class Gate:
    def __init__(self, runtime: Runtime, passports: Passports) -> None:
        self._runtime = runtime
        self._host = runtime.host
        self._passports = passports
        self._proven: set[int] = set()

    def judge(
        self, message: Message, resumed: bool = False, earlier: Plan | None = None
    ) -> tuple[Plan, Decision] | None:
        """None if the request has been refused. `earlier` is a plan that this one replaces."""
        runtime, host, policy = self._runtime, self._host, self._runtime.policy
        uris = self.rewritten_uris(message, earlier)
        request = read_request(message, believed_sender(host, message), rewritten_uris=uris)
        untouched = not (resumed or earlier)
        findings = _NO_TOKENS
        if "identity" in message.fields and (request.marks or request.callback_mark):
            findings = self._passports.examine(message, request)
            request = request._replace(attestation=findings.attestation)
        if request.callback_mark and policy.callbacks.require_recent_call:
            callee = callback_names(parse_uri(request.uri))
            recent = runtime.ledger.had_emergency_call(callee, runtime.ledger.now())
            request = request._replace(callee_called_emergency=recent)
        decision = runtime.judge.decide(request)
        if untouched and not policy.monitor and not erase_hidden_marks(host, message):
            decision = decision._replace(outcome="malformed", refusal=_AMBIGUOUS)
        floor = host.lowest_rank_served()
        if findings.awaits and untouched and not (policy.monitor or floor or decision.refusal):
            host.publish(Result("pending", emergency=decision.emergency))
            # Only changes made before it is held last through a failover.
            host.remove_header(HEADER)
            remove_unbelieved(
                host, message, decision._replace(drops_callback_mark=request.callback_mark)
            )
            self._steer(message, decision._replace(route=None))
            return Plan(awaits=findings.awaits, rewritten_uris=uris), decision._replace(route=None)
        decision = self._within_limits(request, decision, floor)

        peer = decision.peer
        note = Note(",".join(decision.granted), peer.name if peer and peer.egress else "")
        first_time = runtime.transactions.put(transaction_key(message), note)
        plan = self._plan(message, request, decision, findings, note.peer)
        if earlier and not resumed:
            self._uncount(earlier)
            plan = self._account(message, request, decision, plan)
        elif first_time:
            plan = self._account(message, request, decision, plan)
            if request.callback_mark:
                result = "honoured" if decision.callback else "removed"
                runtime.counters.add((series.CALLBACKS, result))
            if findings is not _NO_TOKENS:
                self._passports.count(message, findings)
        else:
            plan = plan._replace(labels=())
        if policy.monitor:
            host.publish(Result(decision.outcome))
            return plan._replace(marks=None, per_branch=False, tokens=(), hops=()), decision
        if decision.refusal:
            self._refuse(message, request, decision.refusal)
            return None
        host.publish(
            Result(
                decision.outcome,
                plan.value or None,
                decision.rank,
                decision.emergency,
                decision.callback,
            )
        )
        if resumed:
            plan = plan._replace(
                marks=decision.values, restores_callback_mark=decision.callback, stage="waited"
            )
        elif earlier:
            host.remove_header(HEADER)
            plan = plan._replace(marks=decision.values)
        else:
            if plan.marks is not None and "resource-priority" in message.fields:
                host.remove_header(HEADER)
            remove_unbelieved(host, message, decision)
        self._steer(message, decision)
        if runtime.shortcuts and decision.peer and not plan.pool:
            runtime.shortcuts.learn(request)
        if decision.rank > UNMARKED_RANK and not decision.marked_by_dialling:
            self._note_proven(request)
        return plan, decision

    def rewritten_uris(self, message: Message, earlier: Plan | None = None) -> tuple[str, ...]:
        """What the script has made of the Request-URI, each time that it asked for a judgement."""
        uris, uri = earlier.rewritten_uris if earlier else (), self._host.request_uri()
        return uris if uri == message.uri or uri in uris else (*uris, uri)

    def is_outdated(self, message: Message, plan: Plan) -> bool:
        """Whether the script has since made a number of it that the policy knows."""
        judge, uri = self._runtime.judge, self._host.request_uri()
        return uri not in (message.uri, plan.retarget) and judge.dials_otherwise(
            uri, (message.uri, *plan.rewritten_uris)
        )

    def answer_options(self, message: Message) -> None:
        """RFC 4412 section 4.4."""
        sender = believed_sender(self._host, message)
        offers = self._runtime.judge.offers(read_request(message, sender))
        accept = accept_header(offers, message, self._host.flow()[0])
        self._host.reply(200, "OK", SUPPORTED + accept, stateful=False)

    def _note_proven(self, request: Request) -> None:
        # Again each minute, since the host forgets some.
        psap = request.asserted if request.callback_mark else None
        claim = hash((request.sender.address, request.marks, psap, time.monotonic() // 60))
        if claim not in self._proven:
            if len(self._proven) >= _MOST_PROVEN:
                self._proven.clear()
            self._proven.add(claim)
            self._host.note_proven()

    def _within_limits(self, request: Request, decision: Decision, floor: int) -> Decision:
        peer = decision.peer
        if decision.protected:
            return decision
        if (
            peer
            and peer.rate
            and decision.rank > UNMARKED_RANK
            and not self._runtime.rates.take(peer.name, peer.rate, time.monotonic())
        ):
            decision = self._runtime.judge.decide(request._replace(over_rate=True))
        if decision.rank < floor and not decision.refusal:
            return decision._replace(outcome="shed", refusal=_SHED, granted=(), values=())
        return decision

    def _plan(
        self, message: Message, request: Request, decision: Decision, findings: Findings, peer: str
    ) -> Plan:
        policy, route = self._runtime.policy, decision.route
        if decision.refusal:
            return Plan(emergency=decision.emergency, callback=decision.callback)
        per_branch = bool(decision.values) and bool(self._runtime.egress_peers)
        signs = bool(decision.granted and policy.passport and policy.passport.sign)
        invite = request.method == "INVITE"
        pool = (route.pool or "") if route and invite else ""
        callee = ""
        if route and pool and policy.pools[pool].per_callee:
            uri = parse_uri(route.retarget or request.uri)
            callee = uri.global_number if uri.global_number[:1] == "+" else uri.identity
        callers: tuple[str, ...] = ()
        if decision.emergency and policy.callbacks.require_recent_call:
            callers = emergency_callers(message, request, policy)
            if not invite:
                self._runtime.ledger.note_emergency_contact(callers, self._runtime.ledger.now())
        tokens: tuple[tuple[int, tuple[str, ...]], ...] = ()
        if findings.verifications:
            tokens = tuple((line, tuple(token.values)) for line, token in findings.verifications)
        return Plan(
            decision.granted,
            decision.values if decision.rewrites or per_branch else None,
            per_branch,
            tokens,
            signs and not policy.monitor,
            tuple(findings.attestation.values),
            decision.emergency,
            decision.callback,
            False,
            route.to if route else (),
            pool,
            callee,
            decision.level.value if decision.level else "",
            callers if invite else (),
            (*series.level_labels(decision.counted_as), decision.outcome) if pool else (),
            peer,
            per_call=decision.per_call,
            followed=decision.per_call and invite,
            rewritten_uris=request.rewritten_uris,
            retarget=(route.retarget or "") if route else "",
        )

    def _account(self, message: Message, request: Request, decision: Decision, plan: Plan) -> Plan:
        report(self._runtime, message, request, decision)
        if plan.labels:
            self._runtime.counters.add_tentatively((series.REQUESTS, *plan.labels))
            return plan
        labels = series.level_labels(decision.counted_as)
        self._runtime.count(labels, decision.outcome, plan.protection)
        return plan._replace(counted=(*labels, decision.outcome))

    def _uncount(self, plan: Plan) -> None:
        self._runtime.counters.withdraw()
        if plan.counted:
            self._runtime.count(plan.counted, plan.counted[-1], plan.protection, by=-1)

    def _refuse(self, message: Message, request: Request, refusal: Refusal) -> None:
        if refusal.code == 407:
            self._host.challenge()
            return
        headers = accept_header(refusal.offers, message, self._host.flow()[0])
        # One packet and no state for an address that has proved nothing (RFC 4412 section 11.5).
        # Verified credentials pass only once, so their retransmission needs the transaction.
        self._host.reply(refusal.code, refusal.phrase, headers, bool(request.sender.user))

    def _steer(self, message: Message, decision: Decision) -> None:
        host, route = self._host, decision.route
        if decision.marked_by_dialling and not decision.peer and "route" in message.fields:
            host.remove_header("Route")
            if host.next_hop() in map(address_uri, split_addresses(message.joined("route"))):
                host.set_next_hop(None)
        if route and route.retarget:
            host.retarget(route.retarget)
        if route and route.to:
            host.set_next_hop(route.to[0])
