"""A request's rph PASSporTs: verified on the way in, dropped or added on the way out."""

import time
from email.utils import formatdate
from functools import lru_cache
from pathlib import Path

from rp_module.calls.dialog import call_key_of
from rp_module.decision.caller import find_peer, may_assert
from rp_module.decision.dialled import SOS, emergency_numbers, is_emergency_by_peer
from rp_module.decision.egress import VERSTAT_PASSED, is_verified
from rp_module.decision.request import Request, attest
from rp_module.passport.credentials import CertificateSource
from rp_module.passport.examination import examine, read_call
from rp_module.passport.identity import claims_sph
from rp_module.passport.revocation import StoredLists
from rp_module.passport.signer import Signer
from rp_module.passport.verifier import Verification, Verifier
from rp_module.policy.model import Passport
from rp_module.proxy import passport_reports
from rp_module.proxy.credentials import believed_sender
from rp_module.proxy.plan import Plan
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message
from rp_module.sip.rvalue import namespace_of, parse_marking
from rp_module.sip.uri import parse_uri
from rp_module.telemetry import series

Verifications = dict[int, Verification]  # by Identity line

_NO_AUTHORITIES = Passport()


@lru_cache(1)  # each process makes it once for a policy
def _verifier(passport: Passport, certificates: CertificateSource, state_dir: Path) -> Verifier:
    return Verifier(passport, certificates, StoredLists(state_dir))


@lru_cache(1)
def _signers(passport: Passport) -> list[Signer]:
    return [Signer(signing) for signing in passport.sign]


def verify(runtime: Runtime, message: Message, request: Request) -> tuple[Request, Verifications]:
    """The request with what its PASSporTs attest, and what became of each."""
    policy = runtime.policy
    emergency = runtime.judge.is_emergency(request.uri, *request.rewritten_uris)
    by_peer = is_emergency_by_peer(find_peer(request.sender, policy), request.method)
    call = read_call(message, emergency or by_peer)
    call = call._replace(dial_strings=emergency_numbers(policy))
    verifier = _verifier(
        policy.passport or _NO_AUTHORITIES, runtime.certificates, runtime.state_dir
    )
    tokens = examine(message, call, verifier, time.time())
    if not policy.passport:
        return request, tokens
    ledger, key, lifetime = runtime.ledger, call_key_of(message), 2 * policy.passport.freshness
    for line, token in tokens.items():
        if not token.failure and not ledger.first_use(token.digest, key, ledger.now(), lifetime):
            tokens[line] = Verification("replayed", "Another call used it.", token.values)
    return request._replace(attestation=attest(list(tokens.values()))), tokens


def count(runtime: Runtime, message: Message, tokens: Verifications) -> None:
    for token in tokens.values() if runtime.policy.passport else ():
        runtime.counters.add((series.PASSPORTS, token.failure or "valid"))
        if token.failure:
            call_id = message.first("call-id")
            runtime.log.write("notice", "passport", call_id=call_id, reason=token.detail)


def send_on(runtime: Runtime, message: Message, plan: Plan, values: tuple[str, ...] | None) -> None:
    """Remove the PASSporTs that claim more than `values`, and sign what none of the rest covers."""
    host, policy, kind = runtime.host, runtime.policy, plan.priority.emergency_kind
    if values is None:
        values = tuple(parse_marking(message.joined("resource-priority"), ()).spellings)
    outgoing, covered, has_sph = set(map(str.lower, values)), set(), False
    for line, claims in plan.marks.passports:
        header = message.fields["identity"][line]
        if claims and outgoing.issuperset(claims):
            covered |= set(claims).intersection(plan.marks.vouched)
            has_sph = has_sph or (kind == "callback" and claims_sph(header))
        else:
            host.remove_header_line("Identity", header)
    if policy.passport and policy.passport.verstat and plan.marks.passports:
        # Any other sender's has been removed already.
        if "priority-verstat" in message.fields and may_assert(find_peer(host.sender(), policy)):
            host.remove_header("Priority-Verstat")
        if is_verified(values, plan.marks.vouched):
            host.add_header("Priority-Verstat", VERSTAT_PASSED)
    if not (plan.marks.signs and policy.passport and policy.passport.sign):
        return
    sender = believed_sender(host, message)
    call = read_call(message, kind == "emergency", may_assert(find_peer(sender, policy)))
    call = call._replace(dial_strings=emergency_numbers(policy))
    if plan.marks.becomes_sos:
        call = call._replace(request_uri=SOS)
    if sender.user:  # From is only what a subscriber claims to be
        call = call._replace(origins=(parse_uri(sender.user),))
    if kind == "callback" and not has_sph:  # then no PASSporT tells the next hop of the callback
        covered = {value for value in covered if namespace_of(value) != "esnet"}
    unsigned, now = [value for value in policy.levels if value in outgoing - covered], time.time()
    signed = (
        each.sign(unsigned, call, kind == "callback", now) for each in _signers(policy.passport)
    )
    identities = list(filter(None, signed))
    for identity in identities:
        host.add_header("Identity", identity)
        runtime.counters.add((series.PASSPORTS, "signed"))
        if policy.passport.reasons:
            passport_reports.note_signed(runtime, identity)
    if identities and "date" not in message.fields:  # RFC 8224 section 6.1
        host.add_header("Date", formatdate(now, usegmt=True))
