"""The compiled policy: frozen, already validated, and made of the standard library alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from rp_module.sip.namespaces import Algorithm, Namespace
from rp_module.sip.uri import Uri

# Every `origin` is "file:line" of what the operator wrote, or empty for a default.
# Every r-value is in lower case and understood. Every duration is in seconds.
# A new field goes last and has a default, since generation.py stores fields by position.

UNMARKED_RANK = 0


class Level(NamedTuple):
    """An understood r-value and its place in the total order."""

    value: str
    namespace: str
    priority: str
    rank: int  # higher wins; ties share a rank; only a tie with `unmarked` has rank 0
    algorithm: Algorithm


@dataclass(frozen=True, slots=True, eq=False)
class Treatment:
    unauthenticated: Literal["challenge", "reject", "strip"] = "challenge"
    unauthorized: Literal["reject", "downgrade", "strip"] = "reject"
    malformed: Literal["strip", "reject"] = "strip"
    advertise: Literal["all", "authorized", "none"] = "all"
    wps_requires_ets: bool = False
    origins: Mapping[str, str] = field(default_factory=dict)  # by key


@dataclass(frozen=True, slots=True, eq=False)
class Grant:
    """Compared by identity: the users of a table who have equal grants share one object."""

    allow: frozenset[str] = frozenset()  # the ceilings, all below them, and the defaults
    default: tuple[str, ...] = ()  # at most one value in each namespace
    destinations: "IdSet | None" = None  # None: anywhere


class User(NamedTuple):
    id: str
    grant: Grant
    origin: str


class Users(Protocol):
    def find(self, identities: Sequence[Uri]) -> User | None:
        """The most specific entry for any of a caller's identities."""

    @property
    def has_defaults(self) -> bool: ...


class IdSet(Protocol):
    """Ids in the forms of `users`: SIP URI, number, number prefix or domain."""

    def matches(self, identity: Uri) -> bool: ...


@dataclass(frozen=True, slots=True, eq=False)
class Egress:
    strip_all: bool = False
    strip: frozenset[str] = frozenset()  # namespaces and r-values, understood or not
    map: Mapping[str, str] = field(default_factory=dict)  # well-formed, understood or not
    origin: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Peer:
    name: str
    grant: Grant
    treatment: Treatment  # the policy's, with this peer's overrides
    asserts_identity: bool = False
    require_passport: bool = False
    rate: float | None = None  # prioritised requests a second
    egress: Egress | None = None
    origin: str = ""
    forwards_identity: bool = False  # its P-Asserted-Identity goes on, but grants nothing


class Peers(Protocol):
    @property
    def all(self) -> Sequence[Peer]: ...

    @property
    def networks(self) -> Sequence[str]:
        """Every configured address, in CIDR form."""

    def at_address(self, address: str) -> Peer | None:
        """By longest prefix. IPv6 may be in brackets or IPv4-mapped; a host name gives None."""

    def named(self, tls_name: str) -> Peer | None:
        """By one of `tls_names`, in any letter case."""


@dataclass(frozen=True, slots=True, eq=False)
class Match:
    """Every condition that is not None must hold."""

    emergency: bool | None = None
    callback: bool | None = None
    namespaces: frozenset[str] | None = None
    at_least: int | None = None  # a rank
    peers: frozenset[str] | None = None
    prefixes: tuple[str, ...] | None = None  # of the dialled number, user or service URN
    methods: frozenset[str] | None = None  # upper case


@dataclass(frozen=True, slots=True, eq=False)
class Route:
    match: Match = Match()
    to: tuple[str, ...] = ()
    retarget: str | None = None
    pool: str | None = None
    origin: str = ""

    @property
    def acts(self) -> bool:
        return bool(self.to or self.retarget or self.pool)


@dataclass(frozen=True, slots=True)
class Queue:
    length: int = 50  # for each rank
    total: int | None = None
    timeout: float = 30.0
    repeat: float = 20.0  # between 182 responses


@dataclass(frozen=True, slots=True, eq=False)
class Pool:
    name: str
    capacity: int
    per_callee: bool = False
    cost: Mapping[str, int] = field(default_factory=dict)  # by SDP media type
    reserve: Mapping[int, int] = field(default_factory=dict)  # rank to units
    limit: Mapping[str, int] = field(default_factory=dict)  # namespace to units
    queue: Queue | None = None
    preempt: Literal["never", "any", "same-namespace"] = "never"
    cause: int = 1
    origin: str = ""
    emergency: Literal["wait", "overflow", "preempt"] = "wait"  # callbacks too, without room
    overflow: int = 0  # units beyond the capacity; 0 unless `emergency` is "overflow"


@dataclass(frozen=True, slots=True)
class SessionTimers:
    """The key `sessions`: when a call that holds a place is given up."""

    ring_timeout: float = 200.0
    ack_timeout: float = 32.0
    probe: float = 60.0  # between OPTIONS to both ends of an answered call; 0 sends none
    max_duration: float = 43200.0

    @property
    def first_check(self) -> float:
        """After a call's answer, the first of these that may concern it."""
        return min(self.ack_timeout, self.probe or self.ack_timeout, self.max_duration)


@dataclass(frozen=True, slots=True)
class Overload:
    enabled: bool = True
    max_cps: float | None = None


@dataclass(frozen=True, slots=True)
class Emergency:
    numbers: frozenset[str] = frozenset()  # without separators
    value: str | None = None  # None where esnet is not listed
    origin: str = ""


@dataclass(frozen=True, slots=True)
class AccessNumber:
    prefix: str  # without separators
    value: str
    origin: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Callbacks:
    psaps: IdSet | None = None
    value: str | None = None  # None where esnet is not listed
    require_recent_call: bool = False
    window: float = 1800.0
    origin: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Authority:
    ca: bytes  # PEM, one or more certificates
    allow: frozenset[str]  # the ceilings and all below them
    callbacks: bool = False
    x5u: tuple[str, ...] = ()  # https URL prefixes
    certificates: Mapping[str, bytes] = field(default_factory=dict)  # URL to PEM chain
    origin: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Signing:
    key: bytes = field(repr=False)  # PEM, P-256, not encrypted
    x5u: str
    namespaces: frozenset[str]
    origin: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Passport:
    freshness: float = 60.0
    authorities: tuple[Authority, ...] = ()
    sign: Signing | None = None
    https_ca: bytes | None = None  # PEM roots for certificate servers; None: the system's


@dataclass(frozen=True, slots=True)
class Cluster:
    redis: str = field(repr=False)  # redis://, rediss:// or redis+sentinel://; may hold a password
    node: str
    prefix: str = "rp"
    share: float = 0.5  # of each pool, for this node while it is cut off from Redis


@dataclass(frozen=True, slots=True, eq=False)
class Policy:
    namespaces: Mapping[str, Namespace]  # those listed
    levels: Mapping[str, Level]  # the understood r-values, highest first
    treatment: Treatment
    peers: Peers
    users: Users
    monitor: bool = False
    routes: tuple[Route, ...] = ()
    pools: Mapping[str, Pool] = field(default_factory=dict)
    sessions: SessionTimers = SessionTimers()
    overload: Overload = Overload()
    emergency: Emergency = Emergency()
    access_numbers: tuple[AccessNumber, ...] = ()  # longest prefix first
    callbacks: Callbacks = Callbacks()
    passport: Passport | None = None
    cluster: Cluster | None = None
    generation: int = 0  # of a published policy: rises with every reload and restart

    @property
    def top_rank(self) -> int:
        """Above every r-value: for emergency calls and callbacks where esnet is not listed."""
        return max((level.rank for level in self.levels.values()), default=UNMARKED_RANK) + 1
