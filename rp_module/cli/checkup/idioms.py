"""The ways of writing a script that are known not to work with the module."""

import re
from collections.abc import Iterator

from rp_module.cli.checkup.finding import Finding, fault, warning
from rp_module.cli.checkup.scripts import Script
from rp_module.hosts.cfg import reaches
from rp_module.policy.model import Policy

# A statement that names the caller from $au, $aU, $Au or $ar, in a cfg or in KEMI.
_FIRST_CREDENTIALS = re.compile(
    r"(?:\$avp\((?:s:)?rp_user\)|\bauthenticated\()[^;\n]*?"
    r"(\$\(?(?:a[uUr]|Au)\b|\bgets?w?_au\b)"
)
# A line that holds nothing but a call which may have answered the request.
_RESULT_UNUSED = re.compile(
    r"""^[ \t]*(KSR\.route\(["']RP(?:_JUDGE|_SCREEN)?["']\)|\w+\.enforce\(\));?[ \t\r]*$""",
    re.MULTILINE,
)
_ADDS_HEADER = r"""\b(?:append|insert)\w*\s*\(\s*f?["']({})\s*:"""
_OWN_DESTINATION = re.compile(
    r"""\b(t_relay_to\w*|forward(?:_\w+)?)\s*\(\s*(?:"[^"0]|"0[^x]|')"""
    # OpenSIPS takes it after the flags.
    r"""|\b(t_relay)\s*\(\s*(?:"[^"]*"\s*)?,\s*["$]"""
)
# A block for a relay that has failed, which does more than answer.
_OWN_FALLBACK = re.compile(
    r"\bif\s*\(\s*!\s*t_relay\s*\([^()]*\)\s*\)\s*\{[^{}]*?"
    r"\b(t_relay|\w+_next_\w+|next_gw|use_next_gw|rtpengine_\w+|rtpproxy_\w+)\s*\("
)
_REWRITES_URI = re.compile(
    r"""\$r[uU]["']?\s*(?:=(?![=~])|,)|\b(?:rewrite(?:uri|user)|seturi|setuser|strip|prefix)\s*\("""
)


def check_idioms(script: Script, policy: Policy | None) -> Iterator[Finding]:
    path, text = script.path, script.text
    if found := _FIRST_CREDENTIALS.search(text):
        ours = "from_authenticated()" if script.engine else "route(RP_AUTHENTICATED)"
        yield warning(
            f"{path} sets $avp(rp_user) from {found[1]}, which reads the first credentials line "
            "and not the one that passed, so a caller with credentials for two names gets no grant",
            f"tie the digest check to From, and call {ours} in its place",
        )
    if script.engine and (found := _RESULT_UNUSED.search(text)):
        yield fault(
            f"{path} ignores what {found[1]} returns, so it relays requests that have been "
            "refused, queued or relayed already",
            "return at once if the result is 0 or false",
        )
    if not re.search(r"\b(?:record_route\w*|topology_hiding)\s*\(", text):
        yield warning(
            f"{path} never record-routes, so the module sees no BYE and cannot tell a dialog's "
            "requests from forged ones",
            "call record_route() for each initial request",
        )
    if policy and policy.pools and (found := _OWN_DESTINATION.search(text)):
        yield warning(
            f"{path} gives {found[1] or found[2]}() a destination, but the module relays a "
            "call in a pool itself, to $du or else the Request-URI",
            f"set $du before {script.spell('RP')}, and call t_relay()",
        )
    if policy and policy.pools and (found := _OWN_FALLBACK.search(text)):
        yield warning(
            f"{path} calls {found[1]}() where t_relay() has failed, but the module relays a call "
            "in a pool itself, and answers 503 if it cannot be sent",
            "list the next hops in the route's `to`, so that the module tries them in turn",
        )
    if re.search(r"\bmsg_apply_changes\s*\(", text):
        yield from _check_applied_headers(script)


def _check_applied_headers(script: Script) -> Iterator[Finding]:
    def added(names: str) -> str:
        found = re.search(_ADDS_HEADER.format(names), script.text, re.IGNORECASE)
        return found[1] if found else ""

    screens = reaches(script.calls, ("request_route", ""), "RP_SCREEN")
    if not screens and (name := added("P-Asserted-Identity|Priority-Verstat|Priority")):
        yield warning(
            f"{script.path} adds {name} and calls msg_apply_changes(), after which only "
            f"{script.spell('RP_SCREEN')} could tell that header from the caller's",
            f"call {script.spell('RP_SCREEN')} first for each request",
        )
    elif not screens and _REWRITES_URI.search(script.text):
        yield warning(
            f"{script.path} rewrites the Request-URI and calls msg_apply_changes(), after which "
            f"only {script.spell('RP_SCREEN')} could tell that an emergency number was dialled",
            f"call {script.spell('RP_SCREEN')} first for each request",
        )
    if added("Resource-Priority"):
        yield warning(
            f"{script.path} adds Resource-Priority and calls msg_apply_changes(), after which "
            "that header is judged by the caller's grant",
            "give the caller a default in the policy, or add the header after the changes",
        )
