"""The compiled policy: frozen, already validated, and made of the standard library alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

from rp_module.policy.ids import KeySet
from rp_module.sip.namespaces import Algorithm, Namespace

if TYPE_CHECKING:
    from rp_module.policy.peer_index import PeerIndex
    from rp_module.policy.user_index import UserIndex

# Every `origin` is "file:line" of what the operator wrote, or empty for a default.
# Every r-value is in lower case and understood. Every duration is in seconds.
# A new field goes last and has a default, since generation.py stores fields by position.

UNMARKED_RANK = 0

_Setting = TypeVar("_Setting")
# Ranks, each with the setting that holds for it and those above. The highest comes first.
ByRank = tuple[tuple[int, _Setting], ...]


def at_rank(settings: ByRank[_Setting], rank: int) -> _Setting | None:
    """None for a rank below them all."""
    return next((setting for least, setting in settings if rank >= least), None)


class Level(NamedTuple):
    """An understood r-value and its place in the total order."""

    value: str
    namespace: str
    priority: str
    rank: int  # higher wins; ties share a rank; only a tie with `unmarked` has rank 0
    algorithm: Algorithm


@dataclass(frozen=True, slots=True, eq=False)
class Treatment:
    """What is done with values that are not granted, and what is advertised."""

    unauthenticated: Literal["challenge", "reject", "strip"] = "challenge"
    unauthorized: Literal["reject", "downgrade", "strip"] = "reject"
    malformed: Literal["strip", "reject"] = "strip"
    advertise: Literal["all", "authorized", "none"] = "all"
    wps_requires_ets: bool = False
    origins: Mapping[str, str] = field(default_factory=dict)  # by key


@dataclass(frozen=True, slots=True, eq=False)
class Grant:
    """The values that a caller may use. Compared by identity, as equal ones share an object."""

    allow: frozenset[str] = frozenset()  # the ceilings, all below them, and the defaults
    default: tuple[str, ...] = ()  # at most one value in each namespace
    destinations: KeySet | None = None  # None: anywhere


class User(NamedTuple):
    """The entry of `users` or of a table that matches a caller."""

    id: str
    grant: Grant
    origin: str
    capacity: int | None = None  # its own size in every `per: caller` pool


@dataclass(frozen=True, slots=True, eq=False)
class Egress:
    """Edits to the values that are sent to a peer."""

    strip_all: bool = False
    strip: frozenset[str] = frozenset()  # namespaces and r-values, understood or not
    map: Mapping[str, str] = field(default_factory=dict)  # well-formed, understood or not
    origin: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Peer:
    """A neighbouring server, and how far it is trusted."""

    name: str
    grant: Grant
    treatment: Treatment  # the policy's, with this peer's overrides
    asserts_identity: bool = False
    require_passport: bool = False
    rate: float | None = None  # prioritised requests a second
    egress: Egress | None = None
    origin: str = ""
    forwards_identity: bool = False  # its P-Asserted-Identity goes on, but grants nothing
    capacity: int | None = None  # its own size in every `per: peer` pool
    emergency_only: bool = False  # all its initial INVITEs and MESSAGEs are emergency calls
    overload_control: bool = False  # RFC 7339 and RFC 7415, in both directions
    overload_loss_only: bool = False  # it is not offered RFC 7415


@dataclass(frozen=True, slots=True, eq=False)
class Match:
    """The conditions of a route. Every one that is not None must hold."""

    emergency: bool | None = None
    callback: bool | None = None
    namespaces: frozenset[str] | None = None
    at_least: int | None = None  # a rank
    peers: frozenset[str] | None = None
    prefixes: tuple[str, ...] | None = None  # of the dialled number, user or service URN
    methods: frozenset[str] | None = None  # upper case
    carries: frozenset[str] | None = None  # namespaces, of any granted value


@dataclass(frozen=True, slots=True, eq=False)
class Route:
    """Where matching calls go, and the pools that they use."""

    match: Match = Match()
    to: tuple[str, ...] = ()
    retarget: str | None = None
    pools: tuple[str, ...] = ()  # a call gets a place in all of them, or in none
    origin: str = ""

    @property
    def acts(self) -> bool:
        return bool(self.to or self.retarget or self.pools)


@dataclass(frozen=True, slots=True)
class Queue:
    """The limits of a pool's queue."""

    length: int = 50  # for each rank
    total: int | None = None
    timeout: float = 30.0
    repeat: float = 20.0  # between 182 responses
    timeouts: ByRank[float] = ()

    @property
    def longest_timeout(self) -> float:
        return max([self.timeout, *(timeout for _, timeout in self.timeouts)])

    def timeout_at(self, rank: int) -> float:
        return at_rank(self.timeouts, rank) or self.timeout


@dataclass(frozen=True, slots=True, eq=False)
class Pool:
    """A limited resource that calls compete for."""

    name: str
    capacity: int
    per: Literal["callee", "caller", "peer"] | None = None  # each has an instance of its own
    cost: Mapping[str, int] = field(default_factory=dict)  # by SDP media type
    reserve: Mapping[int, int] = field(default_factory=dict)  # rank to units
    limit: Mapping[str, int] = field(default_factory=dict)  # namespace to units
    queue: Queue | None = None
    preempt: Literal["never", "any", "same-namespace"] = "never"
    cause: int = 1
    origin: str = ""
    emergency: Literal["wait", "overflow", "preempt"] = "wait"  # callbacks too, without room
    overflow: int = 0  # units beyond the capacity; 0 unless `emergency` is "overflow"
    refuse: int | None = None  # the status of a call that finds it full

    @property
    def has_victims(self) -> bool:
        return self.preempt != "never" or self.emergency == "preempt"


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
    """Whether the proxy sheds load, and any fixed ceiling."""

    enabled: bool = True
    max_cps: float | None = None


@dataclass(frozen=True, slots=True)
class Emergency:
    """The numbers that make an emergency call, and its value."""

    numbers: frozenset[str] = frozenset()  # without separators
    value: str | None = None  # None where esnet is not listed
    origin: str = ""
    identifiers: str | None = None  # the domain in those that a call is given


@dataclass(frozen=True, slots=True)
class AccessNumber:
    """A dialled prefix that gives a call an r-value."""

    prefix: str  # without separators
    value: str
    origin: str = ""
    authorize: bool = False  # it only asks for the value, as a header would
    strip: bool = False  # its digits are taken off the Request-URI


@dataclass(frozen=True, slots=True, eq=False)
class Callbacks:
    """Whose PSAP callbacks are honoured, and their value."""

    psaps: KeySet | None = None
    value: str | None = None  # None where esnet is not listed
    require_recent_call: bool = False
    window: float = 1800.0
    origin: str = ""


@dataclass(frozen=True, slots=True)
class Crl:
    """Where a certificate revocation list comes from."""

    source: str  # an https URL, or a file's absolute path
    refresh: float
    signer: bytes = b""  # PEM, for an indirect CRL
    origin: str = ""

    @property
    def is_url(self) -> bool:
        return self.source.startswith("https://")


@dataclass(frozen=True, slots=True, eq=False)
class Authority:
    """A certificate authority, and what its signers may assert."""

    ca: bytes  # PEM, one or more certificates
    allow: frozenset[str]  # the ceilings and all below them
    callbacks: bool = False
    x5u: tuple[str, ...] = ()  # https URL prefixes
    certificates: Mapping[str, bytes] = field(default_factory=dict)  # URL to PEM chain
    origin: str = ""
    crls: tuple[Crl, ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Signing:
    """The key with which this proxy signs PASSporTs."""

    key: bytes = field(repr=False)  # PEM, P-256, not encrypted
    x5u: str
    namespaces: frozenset[str]
    origin: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Passport:
    """How rph PASSporTs are verified and signed."""

    freshness: float = 60.0
    authorities: tuple[Authority, ...] = ()
    sign: tuple[Signing, ...] = ()  # no two have a namespace in common
    https_ca: bytes | None = None  # PEM roots for certificate servers; None: the system's
    verstat: bool = False
    reasons: bool = False
    warnings: tuple[str, ...] = ()  # of roots that were left out


@dataclass(frozen=True, slots=True)
class Cluster:
    """This node's name, and the Redis server that it shares with others."""

    redis: str = field(repr=False)  # redis://, rediss:// or redis+sentinel://; may hold a password
    node: str
    prefix: str = "rp"
    share: float = 0.5  # of each pool, for this node while it is cut off from Redis


@dataclass(frozen=True, slots=True, eq=False)
class Policy:
    """All that the operator has configured."""

    namespaces: Mapping[str, Namespace]  # those listed
    levels: Mapping[str, Level]  # the understood r-values, highest first
    treatment: Treatment
    peers: "PeerIndex"
    users: "UserIndex"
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
    dscp: ByRank[int] = ()
    repeat_marks: bool = False
    records: str | None = None  # the absolute path of the file for call records

    @property
    def top_rank(self) -> int:
        """Above every r-value: for emergency calls and callbacks where esnet is not listed."""
        return max((level.rank for level in self.levels.values()), default=UNMARKED_RANK) + 1
