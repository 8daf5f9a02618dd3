"""The certificates and keys that `passport` names. They are read here, so that no worker does."""

from collections.abc import Callable
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from rp_module.policy.certificate_file import Certificate, as_pem, read_all, read_each
from rp_module.policy.faults import BadValueError, shown
from rp_module.policy.place import Place
from rp_module.policy.text_file import MEGABYTE, read_text

_LARGEST_PEM = 4 * MEGABYTE


def read_pem(check: Callable[[bytes, str], object], file: str | None, place: Place) -> bytes:
    def read(name: str) -> bytes:
        if "-----BEGIN" in name:
            raise BadValueError("PEM text stands where a file name belongs", "save it to a file")
        pem = read_text(place.path.parent / Path(name), _LARGEST_PEM).encode()
        check(pem, shown(name))
        return pem

    return place.parsed(read, file) or b""


def read_roots(file: str | None, place: Place, warnings: list[str]) -> bytes:
    """Those that can be read. Each of the others adds a warning."""
    found: list[tuple[int, Certificate | None]] = []

    def check(pem: bytes, name: str) -> None:
        found.extend(read_each(pem))
        if not any(root for _, root in found):
            raise _no_certificate(name)

    pem = read_pem(check, file, place)
    if not pem or all(root for _, root in found):
        return pem
    warnings += (
        f"{place.origin}: warning: certificate {number} of {shown(file or '')}, at line {line}, "
        "cannot be read and is left out; replace or remove it"
        for number, (line, root) in enumerate(found, 1)
        if root is None
    )
    return as_pem(root for _, root in found if root)


def _no_certificate(name: str) -> BadValueError:
    return BadValueError(
        f"{name} holds no readable certificate", "give a PEM file with BEGIN CERTIFICATE"
    )


def certificates(pem: bytes, name: str) -> list[Certificate]:
    try:
        return read_all(pem)
    except ValueError as error:
        if not any(certificate for _, certificate in read_each(pem)):
            raise _no_certificate(name) from None
        raise BadValueError(f"of the certificates in {name}, {error}", "replace it") from None


def signer_chain(pem: bytes, name: str) -> None:
    if certificates(pem, name)[0].es256_key is None:
        raise BadValueError(
            f"the first certificate in {name} has no P-256 key",
            "put the signer's ES256 certificate first",
        )


def private_key(pem: bytes, name: str) -> None:
    try:
        key = load_pem_private_key(pem, password=None)
    except TypeError:
        raise BadValueError(f"{name} is encrypted", "decrypt it with 'openssl pkey'") from None
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not (isinstance(key, ec.EllipticCurvePrivateKey) and isinstance(key.curve, ec.SECP256R1)):
        raise BadValueError(
            f"{name} is not a P-256 private key in PEM form",
            "make one with 'openssl ecparam -name prime256v1 -genkey -noout'",
        )
