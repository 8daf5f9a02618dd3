"""Judges an initial request: refuses it, or removes what must not go on and plans the rest."""

import time

from rp_module import series
from rp_module.decision.caller import callback_names, emergency_callers
from rp_module.decision.request import Request, read_request
from rp_module.decision.verdict import Decision, Refusal
from rp_module.hosts.answers import SUPPORTED, accept_header
from rp_module.hosts.host import Result
from rp_module.hosts.marks import HEADER, remove_unbelieved
from rp_module.hosts.passports import Findings, Passports
from rp_module.hosts.plan import Plan
from rp_module.hosts.report import report
from rp_module.hosts.runtime import Runtime
from rp_module.hosts.transactions import Note, transaction_key
from rp_module.policy.model import UNMARKED_RANK
from rp_module.sip.message import Message
from rp_module.sip.uri import address_uri, parse_uri, split_addresses

_MOST_PROVEN = 1024
_NO_TOKENS = Findings()
_SHED = Refusal(503, "Service Unavailable")


class Gate:
    def __init__(self, runtime: Runtime, passports: Passports) -> None:
        self._runtime = runtime
        self._host = runtime.host
        self._passports = passports
        self._proven: set[int] = set()

    def judge(self, message: Message, resumed: bool = False) -> tuple[Plan, Decision] | None:
        """None if the request has been refused."""
        runtime, host, policy = self._runtime, self._host, self._runtime.policy
        request = read_request(message, host.sender())
        findings = _NO_TOKENS
        if "identity" in message.fields and (request.marks or request.callback_mark):
            findings = self._passports.examine(message, request)
            request = request._replace(attestation=findings.attestation)
        if request.callback_mark and policy.callbacks.require_recent_call:
            callee = callback_names(parse_uri(request.uri))
            recent = runtime.ledger.had_emergency_call(callee, time.time())
            request = request._replace(callee_called_emergency=recent)
        decision = runtime.judge.decide(request)
        floor = host.lowest_rank_served()
        if findings.awaits and not (resumed or policy.monitor or floor or decision.refusal):
            host.publish(Result("pending", emergency=decision.emergency))
            # Only changes made before it is held last through a failover.
            host.remove_header(HEADER)
            remove_unbelieved(
                host, message, decision._replace(drops_callback_mark=request.callback_mark)
            )
            self._steer(message, decision._replace(route=None))
            return Plan(awaits=findings.awaits), decision._replace(route=None)
        decision = self._within_limits(request, decision, floor)

        peer = decision.peer
        note = Note(",".join(decision.granted), peer.name if peer and peer.egress else "")
        first_time = runtime.transactions.put(transaction_key(message), note)
        plan = self._plan(message, request, decision, findings, note.peer)
        if first_time:
            self._account(message, request, decision, plan)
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

    def answer_options(self, message: Message) -> None:
        """RFC 4412 section 4.4."""
        offers = self._runtime.judge.offers(read_request(message, self._host.sender()))
        accept = accept_header(offers, message, self._host.flow()[0])
        self._host.reply(200, "OK", SUPPORTED + accept, stateful=False)

    def _note_proven(self, request: Request) -> None:
        # Again each minute, since the host forgets some.
        claim = hash((request.sender.address, request.marks, time.monotonic() // 60))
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
            return Plan()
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
                self._runtime.ledger.note_emergency_contact(callers, time.time())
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
        )

    def _account(self, message: Message, request: Request, decision: Decision, plan: Plan) -> None:
        counters = self._runtime.counters
        if plan.labels:
            counters.add_tentatively((series.REQUESTS, *plan.labels))
        else:
            labels = series.level_labels(decision.counted_as)
            counters.add((series.REQUESTS, *labels, decision.outcome))
        if request.callback_mark:
            counters.add((series.CALLBACKS, "honoured" if decision.callback else "removed"))
        report(self._runtime, message, request, decision)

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
