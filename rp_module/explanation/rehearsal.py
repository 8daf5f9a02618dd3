"""Puts requests to the proxy's own Judge, with the little that the proxy remembers between them."""

import time
from typing import NamedTuple

from rp_module.calls.dialog import call_key_of
from rp_module.decision.caller import callback_names, emergency_callers, find_peer
from rp_module.decision.decision import Decision
from rp_module.decision.dialled import emergency_numbers, is_emergency_by_peer
from rp_module.decision.judge import Judge
from rp_module.decision.request import Request, Sender, attest, read_request
from rp_module.overload.peer_rates import PeerRates
from rp_module.passport.credentials import Lookup
from rp_module.passport.crl_sources import ListsReadOnce
from rp_module.passport.examination import examine, read_call
from rp_module.passport.verifier import Verification, Verifier
from rp_module.policy.model import UNMARKED_RANK, Policy
from rp_module.sip.message import Message
from rp_module.sip.uri import parse_uri


class Trial(NamedTuple):
    """One rehearsed request, its PASSporTs and its decision."""

    request: Request
    tokens: list[Verification]
    decision: Decision
    message: Message


class _NothingFetched:
    """A `CertificateSource` that uses no network."""

    def lookup(self, url: str, now: float) -> Lookup:
        return Lookup(error="explain uses only the certificates that the policy preloads")


class Rehearsal:
    """Decides requests as the proxy would. Give it them in the order in which they came."""

    def __init__(self, policy: Policy, assume_emergency_call: bool = False) -> None:
        self.policy = policy
        self._assume_emergency_call = assume_emergency_call
        self._judge = Judge(policy)
        self.crls = ListsReadOnce(policy.passport, time.time(), with_urls=False)
        self._verifier = (
            Verifier(policy.passport, _NothingFetched(), self.crls) if policy.passport else None
        )
        self._rates = PeerRates()
        self._token_users: dict[bytes, str] = {}
        self._emergency_calls: dict[str, float] = {}

    def try_request(self, message: Message, sender: Sender, now: float) -> Trial:
        policy = self.policy
        request = self._judge.strip_prefix(read_request(message, sender), message.uri)
        tokens = self._verify(message, request, now)
        request = request._replace(attestation=attest(tokens))
        if request.callback_mark and policy.callbacks.require_recent_call:
            request = request._replace(callee_called_emergency=self._called(request.uri, now))
        decision = self._judge.decide(request)
        peer = decision.peer
        counts = decision.rank > UNMARKED_RANK and not decision.protected
        if peer and peer.rate and counts and not self._rates.take(peer.name, peer.rate, now):
            request = request._replace(over_rate=True)
            decision = self._judge.decide(request)
        if decision.emergency:
            callers = emergency_callers(message, request, policy)
            self._emergency_calls.update(dict.fromkeys(callers, now))
        return Trial(request, tokens, decision, message)

    def _called(self, uri: str, now: float) -> bool:
        return self._assume_emergency_call or any(
            now - self._emergency_calls[name] <= self.policy.callbacks.window
            for name in callback_names(parse_uri(uri))
            if name in self._emergency_calls
        )

    def _verify(self, message: Message, request: Request, now: float) -> list[Verification]:
        if not self._verifier or not (request.marks or request.callback_mark):
            return []
        by_peer = is_emergency_by_peer(find_peer(request.sender, self.policy), request.method)
        call = read_call(message, by_peer or self._judge.is_emergency(request.uri))
        call = call._replace(dial_strings=emergency_numbers(self.policy))
        key = call_key_of(message)
        return [
            token
            if token.failure or self._token_users.setdefault(token.digest, key) == key
            else Verification("replayed", "Another call used it.", token.values)
            for token in examine(message, call, self._verifier, now).values()
        ]
