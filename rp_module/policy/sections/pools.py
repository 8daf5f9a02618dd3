"""The key `pools`."""

from rp_module.policy.document import PoolKeys, QueueKeys
from rp_module.policy.faults import BadValueError, shown, suggestion
from rp_module.policy.model import Pool, Queue
from rp_module.policy.place import Place
from rp_module.policy.sections.names import plain_name
from rp_module.policy.sections.order import by_rank
from rp_module.policy.vocabulary import Vocabulary

_MEDIA_TYPES = ("audio", "video", "text", "application", "message", "image")


def compile_pools(
    entries: dict[str, PoolKeys], vocabulary: Vocabulary, place: Place
) -> dict[str, Pool]:
    return {name: _pool(name, keys, vocabulary, place.at(name)) for name, keys in entries.items()}


def _pool(name: str, keys: PoolKeys, vocabulary: Vocabulary, place: Place) -> Pool:
    place.parsed(plain_name, name)
    return Pool(
        name=name,
        capacity=keys.capacity,
        per=keys.per,
        cost={
            media: units
            for text, units in keys.cost.items()
            if (media := place.at("cost").at(text).parsed(_media_type, text))
        },
        reserve=_reserve(keys, vocabulary, place.at("reserve")),
        limit={
            namespace: units
            for text, units in keys.limit.items()
            if (namespace := place.at("limit").at(text).parsed(vocabulary.namespace, text))
        },
        queue=_queue(keys.queue, vocabulary, place.at("queue")) if keys.queue else None,
        preempt=keys.preempt or "never",
        cause=keys.cause,
        origin=place.origin,
        emergency=keys.emergency,
        overflow=_overflow(keys, place),
        refuse=keys.refuse,
    )


def _queue(keys: QueueKeys, vocabulary: Vocabulary, place: Place) -> Queue:
    return Queue(
        **keys.model_dump(exclude={"timeouts"}, exclude_none=True),
        timeouts=by_rank(keys.timeouts, "timeout", vocabulary, place.at("timeouts")),
    )


def _overflow(keys: PoolKeys, place: Place) -> int:
    if keys.emergency == "overflow":
        return max(keys.capacity // 10, 2) if keys.overflow is None else keys.overflow
    if keys.overflow is not None and not place.pruned:
        place.at("overflow").fault(
            f"'overflow' has no effect with 'emergency: {keys.emergency}'",
            "write 'emergency: overflow', or leave 'overflow' out",
        )
    return 0


def _media_type(text: str) -> str:
    if text.lower() not in _MEDIA_TYPES:
        raise BadValueError(f"{shown(text)} is no SDP media type", suggestion(text, _MEDIA_TYPES))
    return text.lower()


def _reserve(keys: PoolKeys, vocabulary: Vocabulary, place: Place) -> dict[int, int]:
    for text, units in keys.reserve.items():
        if units > keys.capacity:
            cause = f"{units} units are reserved for {shown(text)} in a pool of {keys.capacity}"
            place.at(text).fault(cause, "reserve no more than the capacity")
    return dict(by_rank(keys.reserve, "reserve", vocabulary, place))
