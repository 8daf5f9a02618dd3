"""Chooses the store that a policy asks for."""

from importlib import import_module
from pathlib import Path

from rp_module.admission.embedded.ledger import EmbeddedLedger
from rp_module.admission.ledger import Ledger
from rp_module.policy.model import Policy


def preload_store(policy: Policy) -> None:
    """Before the fork, or each worker's first call would wait while redis-py is imported."""
    if policy.cluster is not None:
        import_module("rp_module.admission.cluster.ledger")


def open_ledger(state_dir: Path, policy: Policy) -> Ledger:
    """Call it in each process, after the fork. Raises LedgerError.

    The ledger keeps this policy's server, node name and prefix: changing them needs a restart.
    """
    directory = state_dir / "ledger"
    if policy.cluster is None:
        return EmbeddedLedger(directory, policy)
    # Imported late, to spare a lone proxy's workers the memory that redis-py takes.
    from rp_module.admission.cluster.ledger import ClusterLedger

    return ClusterLedger(directory, policy, policy.cluster)
