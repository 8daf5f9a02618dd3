"""A request's rph PASSporTs: verified on the way in, dropped or added on the way out."""

import time
from email.utils import formatdate
from typing import NamedTuple

from rp_module.calls.dialog import call_key_of
from rp_module.decision.caller import find_peer, may_assert
from rp_module.decision.dialled import emergency_numbers
from rp_module.decision.request import Attestation, Request, attest
from rp_module.passport.certificates import CertificateStore
from rp_module.passport.examination import examine, read_call
from rp_module.passport.identity import claims_sph
from rp_module.passport.signer import Signer
from rp_module.passport.verifier import Call, Verification, Verifier
from rp_module.policy.model import Passport
from rp_module.proxy.credentials import believed_sender
from rp_module.proxy.plan import Plan
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message
from rp_module.sip.rvalue import namespace_of
from rp_module.sip.uri import parse_uri
from rp_module.telemetry import series


class Findings(NamedTuple):
    attestation: Attestation = Attestation()
    verifications: tuple[tuple[int, Verification], ...] = ()  # by Identity line

    @property
    def awaits(self) -> str:
        return next((found.awaits for _, found in self.verifications if found.awaits), "")


class Passports:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self.certificates = CertificateStore(runtime.state_dir)
        self._made_for: Passport | None = None
        self._verifier = Verifier(Passport(), self.certificates)
        self._signer: Signer | None = None

    def examine(self, message: Message, request: Request) -> Findings:
        runtime = self._runtime
        self._follow_policy()
        now = time.time()
        emergency = runtime.judge.is_emergency(request.uri, *request.rewritten_uris)
        found = examine(message, self._read_call(message, emergency), self._verifier, now)
        if runtime.policy.passport:
            lifetime = 2 * runtime.policy.passport.freshness
            key = call_key_of(message)
            for line, token in found.items():
                if not token.failure and not runtime.ledger.first_use(
                    token.digest, key, runtime.ledger.now(), lifetime
                ):
                    found[line] = Verification("replayed", "Another call used it.", token.values)
            return Findings(attest(list(found.values())), tuple(found.items()))
        return Findings(Attestation(), tuple(found.items()))

    def count(self, message: Message, findings: Findings) -> None:
        runtime = self._runtime
        for _, token in findings.verifications if runtime.policy.passport else ():
            runtime.counters.add((series.PASSPORTS, token.failure or "valid"))
            if token.failure:
                runtime.log.write(
                    "notice", "passport", call_id=message.first("call-id"), reason=token.detail
                )

    def send_on(self, message: Message, plan: Plan, values: tuple[str, ...]) -> None:
        """Remove the tokens that claim what `values` no longer holds, and sign the rest."""
        host = self._runtime.host
        outgoing = set(map(str.lower, values))
        covered: set[str] = set()
        for line, claims in plan.tokens:
            if claims and outgoing.issuperset(claims):
                covered.update(set(claims).intersection(plan.vouched))
            else:
                host.remove_header_line("Identity", message.fields["identity"][line])
        self._follow_policy()
        if not plan.signs or self._signer is None:
            return
        call = self._read_call(message, plan.emergency, self._keeps_asserted(message))
        if user := believed_sender(
            host, message
        ).user:  # From is only what a subscriber claims to be
            call = call._replace(origins=(parse_uri(user),))
        if plan.callback and not self._has_sph(message, plan, outgoing):
            covered -= {value for value in covered if namespace_of(value) == "esnet"}
        unsigned = [value for value in self._runtime.policy.levels if value in outgoing - covered]
        now = time.time()
        if identity := self._signer.sign(unsigned, call, plan.callback, now):
            host.add_header("Identity", identity)
            if "date" not in message.fields:  # RFC 8224 section 6.1
                host.add_header("Date", formatdate(now, usegmt=True))
            self._runtime.counters.add((series.PASSPORTS, "signed"))

    def _read_call(self, message: Message, emergency: bool, with_asserted: bool = True) -> Call:
        numbers = emergency_numbers(self._runtime.policy)
        return read_call(message, emergency, with_asserted)._replace(dial_strings=numbers)

    def _has_sph(self, message: Message, plan: Plan, outgoing: set[str]) -> bool:
        """Whether a token that goes on tells the next hop of the callback already."""
        return any(
            claims and outgoing.issuperset(claims) and claims_sph(message.fields["identity"][line])
            for line, claims in plan.tokens
        )

    def _keeps_asserted(self, message: Message) -> bool:
        if "p-asserted-identity" not in message.fields:
            return False
        peer = find_peer(self._runtime.host.sender(), self._runtime.policy)
        return may_assert(peer)

    def _follow_policy(self) -> None:
        passport = self._runtime.policy.passport
        if passport is not self._made_for:
            self._verifier = Verifier(passport or Passport(), self.certificates)
            self._signer = Signer(passport.sign) if passport and passport.sign else None
            self._made_for = passport
