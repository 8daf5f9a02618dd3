"""What a border adds to a request and its response, for `rpctl explain`."""

from collections.abc import Iterator

from rp_module.decision.decision import Reason
from rp_module.decision.dialled import SOS, becomes_sos
from rp_module.decision.egress import VERSTAT_PASSED, is_verified
from rp_module.explanation.rehearsal import Trial
from rp_module.passport.identity import is_rph
from rp_module.passport.reason_header import reason_for
from rp_module.policy.model import Policy
from rp_module.sip.call_info import missing_identifiers


def new_uri(trial: Trial) -> str | None:
    request, peer, route = trial.request, trial.decision.peer, trial.decision.route
    retargeted = route and route.retarget
    return SOS if becomes_sos(peer, request.method, request.uri) and not retargeted else None


def identifiers(trial: Trial, policy: Policy) -> tuple[str, ...]:
    if not (trial.decision.emergency and policy.emergency.identifiers):
        return ()
    return tuple(identifier.name for identifier in missing_identifiers(trial.message))


def verstat(trial: Trial, policy: Policy, leaving: tuple[str, ...]) -> str | None:
    wanted = policy.passport and policy.passport.verstat
    return (
        VERSTAT_PASSED
        if wanted and is_verified(leaving, trial.request.attestation.values)
        else None
    )


def stir_reasons(trial: Trial, policy: Policy) -> tuple[str, ...]:
    if not (policy.passport and policy.passport.reasons):
        return ()
    tokens = zip(
        trial.tokens, filter(is_rph, trial.message.fields.get("identity", ())), strict=False
    )
    return tuple(reason_for(token.failure, header) for token, header in tokens if token.failure)


def steps(trial: Trial, policy: Policy, leaving: tuple[str, ...]) -> Iterator[Reason]:
    if new_uri(trial) and (peer := trial.decision.peer):
        yield Reason(f"its Request-URI becomes {SOS}", peer.origin)
    if names := identifiers(trial, policy):
        text = f"it is given identifiers of {policy.emergency.identifiers}: {', '.join(names)}"
        yield Reason(text, policy.emergency.origin)
    if value := verstat(trial, policy, leaving):
        yield Reason(f"it is given Priority-Verstat: {value}")
    for reason in stir_reasons(trial, policy):
        yield Reason(f"its next response is given Reason: {reason}")
    if policy.passport and trial.request.attestation.values:
        for crl in (crl for each in policy.passport.authorities for crl in each.crls if crl.is_url):
            yield Reason(
                f"explain does not fetch {crl.source}, which may revoke a signer", crl.origin
            )
