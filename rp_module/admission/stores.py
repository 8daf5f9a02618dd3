"""Chooses the store that a policy asks for."""

from pathlib import Path

from rp_module.admission.embedded import EmbeddedLedger
from rp_module.admission.ledger import Ledger
from rp_module.policy.model import Policy


def open_ledger(state_dir: Path, policy: Policy) -> Ledger:
    """Call it in each process, after the fork. Raises LedgerError."""
    return EmbeddedLedger(state_dir / "ledger", policy)
