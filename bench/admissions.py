"""Calls to a ledger, with no SIP server around it."""

import secrets
import time

from bench.machine import BenchError
from rp_module.admission.ledger import Admission, Claim, Ledger, Place

_VALUES = ("", "", "ets.0", "dsn.flash")
_DIALOG = bytes(400)  # about what a host stores


def new_claim(number: int) -> Claim:
    key, value = secrets.token_hex(12), _VALUES[number % len(_VALUES)]
    return Claim(
        key=key,
        call_id=f"{key}@example.com",
        places=(Place("trunk"),),
        value=value,
        protected=False,
        callers=(),
        data=_DIALOG,
    )


def admit(ledger: Ledger, claim: Claim) -> None:
    now = time.time()
    if (admission := ledger.admit(claim, now, now + 3600).admission) is not Admission.ADMITTED:
        raise BenchError(f"the ledger answered {admission.name}")


def admit_and_release(ledger: Ledger, claim: Claim) -> None:
    admit(ledger, claim)
    ledger.release(claim.key, time.time())
