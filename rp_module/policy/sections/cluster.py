"""The key `cluster`."""

import re
import socket

from rp_module.policy.document import ClusterKeys
from rp_module.policy.environment import expand
from rp_module.policy.faults import BadValueError
from rp_module.policy.model import Cluster
from rp_module.policy.place import Place
from rp_module.policy.sections.names import plain_name

_HOST = r"(?:\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9._-]+)(?::[0-9]{1,5})?"
_REDIS_URL = re.compile(
    rf"rediss?://(?:[^/?#\s]*@)?{_HOST}(?:/[0-9]*)?(?:\?\S*)?"
    rf"|redis\+sentinel://(?:[^/?#\s]*@)?{_HOST}(?:,{_HOST})*/\S+"
)


def compile_cluster(keys: ClusterKeys, place: Place) -> Cluster:
    place.at("prefix").parsed(plain_name, keys.prefix)
    return Cluster(
        redis=place.at("redis").parsed(_redis_url, keys.redis) or "",
        node=place.at("node").parsed(_node, keys.node or socket.gethostname()) or "",
        **keys.model_dump(include={"prefix", "share"}, exclude_none=True),
    )


def _node(text: str) -> str:
    return plain_name(expand(text))


def _redis_url(text: str) -> str:
    if not _REDIS_URL.fullmatch(url := expand(text)):
        raise BadValueError(
            "'cluster.redis' is not a Redis URL (not shown: it may hold a password)",
            "write redis://host:6379/0, rediss://host or redis+sentinel://host,host/service",
        )
    return url
