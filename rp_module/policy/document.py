"""The keys of a policy file. These classes validate its shape and generate its JSON Schema."""

from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from rp_module.policy.scalars import (
    PREEMPTION,
    AnyCase,
    Cause,
    CodePoint,
    Count,
    Duration,
    DurationOrZero,
    Flag,
    OneOrMore,
    OrShorthand,
    Rate,
    Share,
    Status,
    Text,
    Units,
    Version,
)

Texts = OneOrMore[Text]
SomeTexts = Annotated[Texts, Field(min_length=1)]


# None stands for a key that was left out. Defaults that the compiled policy has are kept there.
class Keys(BaseModel):
    """A mapping in the policy file. It refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", defer_build=True)


class NamespaceKeys(Keys):
    """A namespace that the proxy understands."""

    name: Text = Field(description="The part of an r-value before the dot.")
    levels: SomeTexts | None = Field(None, description="A private namespace's, lowest first.")
    algorithm: Annotated[Literal["preemption", "queue"], AnyCase] | None = Field(
        None, description="Whether its calls displace others or wait when a pool is full."
    )


class TreatmentKeys(Keys):
    """What is done with values that are not granted."""

    unauthenticated: Annotated[Literal["challenge", "reject", "strip"], AnyCase] | None = Field(
        None, description="For a marking from an unknown caller. Default: challenge."
    )
    unauthorized: Annotated[Literal["reject", "downgrade", "strip"], AnyCase] | None = Field(
        None, description="For a value above the caller's grant. Default: reject."
    )
    malformed: Annotated[Literal["strip", "reject"], AnyCase] | None = Field(
        None, description="For a value outside the grammar. Default: strip."
    )
    advertise: Annotated[Literal["all", "authorized", "none"], AnyCase] | None = Field(
        None, description="What Accept-Resource-Priority lists. Default: all."
    )
    wps_requires_ets: Flag | None = Field(None, description="wps without ets is malformed.")


class GrantKeys(Keys):
    """The values that a caller may use."""

    allow: Texts = Field([], description="Ceilings: each covers the values below it too.")
    default: Texts = Field([], description="Inserted where a request has none in that namespace.")


class EgressKeys(Keys):
    """Edits to the values that are sent to a peer."""

    strip: Texts = Field([], description="Namespaces and r-values to remove, or `all`.")
    map: dict[str, Text] = Field({}, description="R-values to replace, each with its substitute.")


class PeerKeys(GrantKeys, TreatmentKeys):
    """A neighbouring server and its grant."""

    addresses: Texts = Field([], description="IP addresses and CIDR networks.")
    tls_names: Texts = Field([], description="Names in a verified client certificate.")
    asserts_identity: Flag = Field(False, description="Believe its P-Asserted-Identity.")
    forwards_identity: Flag = Field(
        False, description="Its P-Asserted-Identity goes on, but grants nothing."
    )
    emergency_only: Flag = Field(
        False, description="All its initial INVITEs and MESSAGEs are emergency calls."
    )
    overload_control: Flag = Field(
        False, description="Signal overload with it in Via (RFC 7339), in both directions."
    )
    overload_loss_only: Flag = Field(
        False, description="With `overload_control`: offer it loss alone, and not rate as well."
    )
    require_passport: Flag = Field(False, description="Its grant needs a valid rph PASSporT.")
    rate: Rate | None = Field(None, description="Prioritised requests beyond it are ordinary.")
    capacity: Units | None = Field(None, description="Its own size in every `per: peer` pool.")
    egress: EgressKeys | None = Field(None, description="Edits to what is sent to this peer.")


class UserKeys(GrantKeys):
    """A caller, or a range of callers, and their grant."""

    id: Text = Field(description="A SIP URI, a number, a prefix (+1202*) or a domain (*@host).")
    destinations: SomeTexts | None = Field(None, description="Ids that the grant is limited to.")
    capacity: Units | None = Field(
        None, description="Its own size in every `per: caller` pool, for all whom the id matches."
    )


class TableKeys(Keys):
    """A CSV file, an .xlsx workbook or an SQL query that lists users."""

    csv: Text | None = Field(None, description="A CSV or .xlsx file with the columns of `users`.")
    sheet: Text | None = Field(None, description="The workbook's sheet, if several list users.")
    sql: Text | None = Field(None, description="A database URL; ${NAME} is from the environment.")
    query: Text | None = Field(None, description="A SELECT that gives the columns of `users`.")
    refresh: Duration = Field(60.0, description="The time between runs of the query.")


class MatchKeys(Keys):
    """The conditions of a route."""

    emergency: Flag | None = Field(None, description="Whether it is an emergency call.")
    callback: Flag | None = Field(None, description="Whether it is an honoured PSAP callback.")
    namespace: SomeTexts | None = Field(None, description="Its highest value is in one of these.")
    carries: SomeTexts | None = Field(None, description="Any granted value is in one of these.")
    at_least: Text | None = Field(None, description="It ranks at or above this r-value.")
    peer: SomeTexts | None = Field(None, description="It comes from one of these peers.")
    prefix: SomeTexts | None = Field(None, description="Of the number, user or service URN.")
    method: SomeTexts | None = Field(None, description="SIP methods.")


class RouteKeys(Keys):
    """Where matching calls go, and the pools that they use."""

    match: MatchKeys | None = Field(None, description="Conditions that must all hold.")
    to: SomeTexts | None = Field(None, description="Next hops, tried in order.")
    retarget: Text | None = Field(None, description="A new Request-URI.")
    pool: SomeTexts | None = Field(None, description="It takes a place in all of these, or none.")


class QueueKeys(Keys):
    """How calls wait for a place in a pool."""

    length: Count | None = Field(None, description="Waiting calls of each rank. Default: 50.")
    total: Count | None = Field(None, description="Waiting calls of all ranks together.")
    timeout: Duration | None = Field(None, description="The longest wait. Default: 30s.")
    timeouts: dict[str, Duration] = Field({}, description="The same for an r-value and above.")
    repeat: Duration | None = Field(None, description="Between 182 responses. Default: 20s.")


class PoolKeys(Keys):
    """A limited resource that calls compete for."""

    capacity: Units = Field(description="The units that calls share.")
    per: Annotated[Literal["callee", "caller", "peer"], AnyCase] | None = Field(
        None, description="Keep one such pool for each called user, verified caller or peer."
    )
    cost: dict[str, Count] = Field({}, description="Units for a call, by SDP media type.")
    reserve: dict[str, Units] = Field({}, description="Last units kept for an r-value and above.")
    limit: dict[str, Units] = Field({}, description="The most units that a namespace may hold.")
    queue: QueueKeys | None = Field(None, description="Lets calls of queue namespaces wait.")
    preempt: Annotated[Literal["never", "any", "same-namespace"], *PREEMPTION] | None = Field(
        None, description="Lets calls of preemption namespaces end lower ones. Default: false."
    )
    cause: Cause = Field(1, description="The cause in the Reason that a preempted call is given.")
    refuse: Status | None = Field(
        None, description="The response when it is full. Default: 488, or 486 with `per: callee`."
    )
    emergency: Annotated[Literal["wait", "overflow", "preempt"], AnyCase] = Field(
        "wait", description="What an emergency call or a callback does when there is no room."
    )
    overflow: Units | None = Field(
        None, description="Their units beyond the capacity. Default: a tenth of it, at least 2."
    )


class SessionKeys(Keys):
    """The timers of a call that holds a place."""

    ring_timeout: Duration | None = Field(None, description="Unanswered. Default: 200s.")
    ack_timeout: Duration | None = Field(None, description="Answered without ACK. Default: 32s.")
    probe: DurationOrZero | None = Field(None, description="Between OPTIONS. Default: 60s.")
    max_duration: Duration | None = Field(None, description="The longest call. Default: 12h.")


class OverloadKeys(Keys):
    """How the proxy protects itself from overload."""

    enabled: Flag = Field(True, description="Shed ordinary requests when the proxy falls behind.")
    max_cps: Rate | None = Field(None, description="A fixed ceiling on new ordinary requests.")


class EmergencyKeys(Keys):
    """Which calls are emergency calls, and how they are marked."""

    numbers: Texts = Field([], description="Numbers that count besides urn:service:sos.")
    value: Text | None = Field(None, description="Their esnet value. Default: esnet.1.")
    identifiers: Text | None = Field(
        None, description="The domain in the NENA i3 identifiers that they are given."
    )


class AccessNumberKeys(Keys):
    """A dialled prefix that gives a call an r-value."""

    prefix: Text = Field(description="The start of the dialled number.")
    value: Text = Field(description="The r-value that such a call gets.")
    authorize: Flag = Field(False, description="It asks for the value, as a header would.")
    strip: Flag = Field(False, description="Take the prefix off the dialled number.")


class CallbackKeys(Keys):
    """Which PSAP callbacks are honoured, and how they are marked."""

    psaps: Texts = Field([], description="The ids whose psap-callback mark is honoured.")
    value: Text | None = Field(None, description="Their esnet value. Default: esnet.0.")
    require_recent_call: Flag = Field(False, description="The callee made an emergency call.")
    window: Duration = Field(1800.0, description="How long an emergency call is recent.")


class CrlKeys(Keys):
    """Where a certificate revocation list comes from."""

    file: Text | None = Field(None, description="A file with one CRL, in PEM or DER.")
    url: Text | None = Field(None, description="An https URL of the same.")
    signer: Text | None = Field(None, description="For an indirect CRL: its signer, in PEM.")
    refresh: Duration | None = Field(None, description="Default: 5s for a file, 1h for a URL.")


class AuthorityKeys(Keys):
    """A certificate authority, and what its signers may assert."""

    ca: Text = Field(description="A PEM file of trusted root certificates.")
    allow: Texts = Field([], description="Ceilings on what its signers may assert.")
    callbacks: Flag = Field(False, description="Its signers may vouch for PSAP callbacks.")
    x5u: Texts = Field([], description="https URL prefixes from which certificates are fetched.")
    certificates: dict[str, Text] = Field({}, description="PEM files by URL, never fetched.")
    crl: Annotated[list[CrlKeys], OrShorthand()] = Field([], description="Revocation lists.")


class SigningKeys(Keys):
    """The key with which this proxy signs PASSporTs."""

    key: Text = Field(description="A PEM file with an unencrypted P-256 private key.")
    x5u: Text = Field(description="The URL at which verifiers find its certificate.")
    namespaces: SomeTexts | None = Field(None, description="Default: all that no other key signs.")


class PassportKeys(Keys):
    """How rph PASSporTs are verified and signed."""

    freshness: Duration = Field(60.0, description="How far a PASSporT's iat may be from now.")
    authorities: list[AuthorityKeys] = Field([], description="Whose signatures grant what.")
    sign: Annotated[list[SigningKeys], OrShorthand()] = Field(
        [], description="The keys that sign the values that are sent on."
    )
    verstat: Flag = Field(False, description="Tell the next hop that the values are verified.")
    reasons: Flag = Field(False, description="Report failed PASSporTs upstream (RFC 9410).")
    https_ca: Text | None = Field(None, description="PEM roots for certificate servers.")


class ClusterKeys(Keys):
    """The Redis server through which proxies share their pools."""

    redis: Text = Field(description="A redis://, rediss:// or redis+sentinel:// URL.")
    node: Text | None = Field(None, description="This proxy's name. Default: the host name.")
    prefix: Text | None = Field(None, description="Starts every Redis key. Default: rp.")
    share: Share | None = Field(None, description="Of each pool, without Redis. Default: 0.5.")


class RecordKeys(Keys):
    """Where a line is written for each call that concerns priority."""

    file: Text = Field(description="A file of JSON lines, which the server's user can write.")


_Namespace = Annotated[
    NamespaceKeys,
    BeforeValidator(lambda node: {"name": node} if isinstance(node, str) else node),
    OrShorthand(),
]


class PolicyKeys(TreatmentKeys):
    """A call priority policy for kamailio-resource-priority."""

    schema_url: Text | None = Field(None, alias="$schema", description="For editors; not read.")
    version: Version = Field(description="The version of this format.")
    mode: Annotated[Literal["enforce", "monitor"], AnyCase] = Field(
        "enforce", description="monitor decides, counts and logs, and changes nothing."
    )
    namespaces: OneOrMore[_Namespace] = Field(min_length=1, description="Those understood.")
    order: list[SomeTexts] | None = Field(
        None, min_length=1, description="R-values, namespaces and ties, highest first."
    )
    peers: dict[str, PeerKeys] = Field({}, description="Neighbouring servers, by name.")
    users: list[UserKeys] = Field([], description="Callers and their grants.")
    tables: list[TableKeys] = Field([], max_length=100, description="More users: CSV and SQL.")
    routes: list[RouteKeys] = Field([], description="The first that matches is used.")
    pools: dict[str, PoolKeys] = Field({}, description="Limited resources, by name.")
    dscp: dict[str, CodePoint] = Field({}, description="Code points, for an r-value and above.")
    repeat_marks: Flag = Field(False, description="Mark a dialog's later requests and responses.")
    sessions: SessionKeys | None = Field(None, description="When a call's place is given up.")
    overload: OverloadKeys | None = Field(None, description="Protection of the proxy itself.")
    emergency: EmergencyKeys | None = Field(None, description="Emergency calls.")
    access_numbers: list[AccessNumberKeys] = Field([], description="Numbers that mark a call.")
    callbacks: CallbackKeys | None = Field(None, description="PSAP callbacks (RFC 7090).")
    passport: PassportKeys | None = Field(None, description="Signed priority (RFC 8443, 9027).")
    cluster: ClusterKeys | None = Field(None, description="State shared between proxies.")
    records: RecordKeys | None = Field(None, description="A record of each priority call.")
