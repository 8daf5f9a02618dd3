"""rpctl passport: decode, verify and sign rph PASSporTs, and make a CA to try them with."""

import json
import os
import re
import sys
import time
from pathlib import Path

import click

from rp_module.cli.check import load_with_progress
from rp_module.cli.options import policy_option
from rp_module.decision.dialled import DialPlan, emergency_numbers
from rp_module.passport.authority import make_ca, make_signer
from rp_module.passport.crl_sources import ListsReadOnce
from rp_module.passport.download import Downloader
from rp_module.passport.failures import PassportError
from rp_module.passport.identity import (
    decode_bytes,
    decode_object,
    parse_parameters,
    split_header,
)
from rp_module.passport.parties import Call
from rp_module.passport.signer import Signer
from rp_module.passport.verifier import Verifier
from rp_module.policy.certificate_urls import parse_url
from rp_module.policy.model import Policy
from rp_module.sip import message
from rp_module.sip.rvalue import parse_marking
from rp_module.sip.uri import parse_number, parse_uri

_FIELD_NAME = re.compile(r"^\s*(?:identity|y)\s*:", re.IGNORECASE)
_TRIAL_POLICY = """\
# Signs with a test key and trusts its CA. For trials only.
version: 1
namespaces: [esnet, ets, wps]
emergency:
  numbers: ["911", "112"]
passport:
  authorities:
    - ca: ca.pem
      allow: [esnet.4, ets.0, wps.0]
      callbacks: true
      certificates: {{"{x5u}": signer.pem}}
  sign:
    key: signer.key
    x5u: "{x5u}"
    namespaces: [esnet, ets, wps]
"""

_caller = click.option("--from", "caller", required=True, help="The caller's URI or number.")
_callee = click.option("--to", "callee", required=True, help="The URI or number in To.")
_callback = click.option("--callback", is_flag=True, help="The call has Priority: psap-callback.")
_at = click.option(
    "--at",
    type=click.IntRange(0, 2**32),
    metavar="SECONDS",
    help="The time of the call, since 1970. [default: now]",
)


@click.group()
def passport() -> None:
    """Decode, verify and sign rph PASSporTs."""


@passport.command()
@click.argument("identity")
def decode(identity: str) -> None:
    """Show what an Identity header holds, as JSON, without checking it.

    IDENTITY is the header, its value, a bare token, or - for standard input.
    """
    shown: dict[str, object] = {}
    faults = []
    try:
        parts, parameters = split_header(_read_header(identity))
        for name, part in zip(("header", "payload"), parts, strict=False):
            try:
                shown[name] = decode_object(part, name)
            except PassportError as error:
                faults.append(error.detail)
                shown[name] = decode_bytes(part, name).decode(errors="replace")
        shown["parameters"] = parse_parameters(parameters)
        if len(parts) != 3:
            raise PassportError("malformed", "The token does not have three parts.")
        shown["signature"] = decode_bytes(parts[2], "signature").hex()
    except PassportError as error:
        faults.append(error.detail)
    if shown:
        click.echo(json.dumps(shown, indent=2))
    if faults:
        raise click.ClickException(faults[0])


@passport.command()
@click.argument("identity")
@policy_option
@_caller
@_callee
@click.option("--request-uri", help="Where the call goes. [default: as --to]")
@click.option(
    "--value", "values", multiple=True, help="An r-value of the call. [default: those claimed]"
)
@_callback
@_at
def verify(
    identity: str,
    policy: Path,
    caller: str,
    callee: str,
    request_uri: str | None,
    values: tuple[str, ...],
    callback: bool,
    at: int | None,
) -> None:
    """Verify a PASSporT.

    Check an Identity header as the proxy would, and exit 1 with the reason if it fails.

    IDENTITY is the header, its value, or - for standard input. A certificate that is not
    preloaded is fetched, if the policy allows its URL, and so are the CRLs.
    """
    loaded = load_with_progress(policy)
    if loaded.passport is None or not loaded.passport.authorities:
        raise click.ClickException(f"{policy} has no passport.authorities to verify against.")
    header = _read_header(identity)
    call = _call(loaded, caller, callee, request_uri or callee, callback)
    now = time.time() if at is None else at
    crls = ListsReadOnce(loaded.passport, now, with_urls=True)
    for warning in (*loaded.passport.warnings, *crls.problems):
        click.echo(warning, err=True)
    verifier = Verifier(loaded.passport, Downloader(loaded.passport.https_ca), crls)
    # With no values a token fails before its certificate is needed, and says what it claims.
    marked = _read_values(values) or verifier.verify(header, call, now).values
    result = verifier.verify(header, call._replace(values=frozenset(marked)), now)
    if result.failure:
        click.echo(f"invalid ({result.failure}): {result.detail}")
        raise SystemExit(1)
    vouched = ", and vouches for psap-callback" if result.callback else ""
    click.echo(f"valid: grants {', '.join(sorted(result.values))}{vouched}")


@passport.command()
@policy_option
@_caller
@_callee
@click.option("--value", "values", multiple=True, required=True, help="An r-value to sign.")
@_callback
@_at
def sign(
    policy: Path,
    caller: str,
    callee: str,
    values: tuple[str, ...],
    callback: bool,
    at: int | None,
) -> None:
    """Sign a call's priority.

    Print the value of an Identity header for each of the policy's keys that has a value.
    """
    loaded = load_with_progress(policy)
    signings = loaded.passport.sign if loaded.passport else ()
    if not signings:
        raise click.ClickException(f"{policy} has no passport.sign to sign with.")
    marked = _read_values(values)
    namespaces = {name for signing in signings for name in signing.namespaces}
    for value in marked:
        if value not in loaded.levels or loaded.levels[value].namespace not in namespaces:
            raise click.ClickException(f"{value} is not a value of passport.sign.namespaces.")
    if callback and not any(loaded.levels[value].namespace == "esnet" for value in marked):
        raise click.ClickException("--callback needs an esnet value.")
    call = _call(loaded, caller, callee, callee, callback)
    now = time.time() if at is None else at
    headers = [Signer(signing).sign(marked, call, callback, now) for signing in signings]
    if not any(headers):
        raise click.ClickException("There is nothing to sign without a value, caller and callee.")
    click.echo("\n".join(filter(None, headers)))


@passport.command("make-ca")
@click.argument("directory", type=Path)
@click.option(
    "--x5u",
    default="https://certs.example.com/signer.pem",
    show_default=True,
    help="The URL that tokens name for signer.pem.",
)
@click.option("--days", type=click.IntRange(1, 36500), default=365, show_default=True)
def make_test_ca(directory: Path, x5u: str, days: int) -> None:
    """Make a certificate authority for tests.

    Write a test CA, a signer and a policy that uses both into DIRECTORY.
    """
    if parse_url(x5u) is None:
        raise click.ClickException(f"{x5u} is not an https URL without a user, query or fragment.")
    ca = make_ca(days=days)
    signer = make_signer(ca, days=days)
    files = {
        directory / "ca.pem": ca.chain_pem,
        directory / "ca.key": ca.key_pem,
        directory / "signer.pem": signer.chain_pem,
        directory / "signer.key": signer.key_pem,
        directory / "policy.yaml": _TRIAL_POLICY.format(x5u=x5u).encode(),
    }
    try:
        for path in files:
            if path.exists():
                raise click.ClickException(f"{path} exists already; choose another directory.")
        directory.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            mode = 0o600 if path.suffix == ".key" else 0o644
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(content)
            click.echo(f"wrote {path}")
    except OSError as error:
        raise click.ClickException(f"Cannot write to {directory}: {error.strerror}.") from None


def _read_header(argument: str) -> str:
    if argument == "-":
        argument = message.decode(sys.stdin.buffer.read())
    # The RFCs print long headers with a backslash at the end of each line.
    return re.sub(r"\\\r?\n\s*", "", _FIELD_NAME.sub("", argument)).strip()


def _read_values(options: tuple[str, ...]) -> list[str]:
    marking = parse_marking(",".join(options), ())
    if marking.malformed:
        raise click.ClickException(f"{marking.malformed[0]!r} is not an r-value such as ets.0.")
    return list(marking.spellings)


def _read_uri(text: str) -> str:
    if number := parse_number(text):
        return f"tel:{number}"
    uri = parse_uri(text)
    if not (uri.host or uri.number or text.lower().startswith("urn:service:")):
        raise click.ClickException(f"{text!r} is not a number, or a SIP, tel or service URI.")
    return text


def _call(policy: Policy, caller: str, callee: str, request_uri: str, callback: bool) -> Call:
    to, target = _read_uri(callee), _read_uri(request_uri)
    return Call(
        origins=(parse_uri(_read_uri(caller)),),
        to=parse_uri(to),
        to_text=to,
        request_uri=target,
        emergency=DialPlan(policy).classify(target).emergency,
        values=frozenset(),
        callback_mark=callback,
        dial_strings=emergency_numbers(policy),
    )
