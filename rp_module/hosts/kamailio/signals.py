"""Kamailio's means for overload signalling. See rp-signals.cfg."""

import KSR

from rp_module.hosts.kamailio.internals import via_parameters_xavp
from rp_module.overload.shares import ShareCounts
from rp_module.overload.signalling import HOP_PARAMETER


def replace_via(text: str, replacement: str) -> None:
    KSR.textops.replace_str(text, replacement, "f")


class KamailioClient:
    """Kamailio as a `ClientHost`."""

    def __init__(self) -> None:
        self.reads_lists_in_via = not KSR.kx.ifdef("KAMAILIO_5")

    def offer(self, value: str) -> None:
        xavp = via_parameters_xavp()
        field = f"$xavp({xavp}[0]=>{HOP_PARAMETER})"
        if KSR.pv.geti("$avp(_rp_offered)") and KSR.pv.get(field) is not None:
            KSR.pv.unset(field)
        if value:
            # It may hold parameters of the script's own.
            is_new = KSR.pv.get(f"$xavp({xavp})") is None
            KSR.pv.sets(f"$xavp({xavp}=>{HOP_PARAMETER})" if is_new else field, value)
            KSR.corex.via_add_xavp_params(1)
            KSR.pv.seti("$avp(_rp_offered)", 1)

    def is_forked(self) -> bool:
        return KSR.pv.geti("$branch(count)") > 0

    def published_priority(self) -> tuple[int, str]:
        kinds = (kind for kind in ("emergency", "callback") if KSR.pv.geti(f"$avp(rp_{kind})"))
        return KSR.pv.geti("$avp(rp_rank)"), next(kinds, "")


def _share_count(key: str) -> int:
    count = KSR.htable.sht_get("rp_shares", key)
    return count if isinstance(count, int) else 0


class KamailioShares:
    """Kamailio as a `ShareHost`."""

    def write_signalling(self, generation: int) -> None:
        KSR.pv.seti("$shv(rp_signals)", generation)

    def take_share_counts(self, number: int) -> ShareCounts:
        counts = [self.share_left(number)]
        for name in ShareCounts._fields[1:]:
            counts.append(count := _share_count(key := f"{name}_{number}"))
            if count:
                KSR.htable.sht_seti("rp_shares", key, 0)
        return ShareCounts(*counts)

    def share_left(self, number: int) -> int:
        return _share_count(f"left_{number}")

    def write_share(self, number: int, tokens: int) -> None:
        KSR.htable.sht_seti("rp_shares", f"left_{number}", tokens)
