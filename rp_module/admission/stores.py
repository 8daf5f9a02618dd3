"""Chooses the store that a policy asks for."""

from pathlib import Path

from rp_module.admission.embedded import EmbeddedLedger
from rp_module.admission.ledger import Ledger
from rp_module.policy.model import Policy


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
