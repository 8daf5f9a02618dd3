"""The key `passport`. Keys and certificates are read here, so that no worker opens a file."""

import re
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from rp_module.policy.certificate_urls import parse_url
from rp_module.policy.document import AuthorityKeys, PassportKeys, SigningKeys
from rp_module.policy.faults import BadValueError, shown
from rp_module.policy.model import Authority, Passport, Signing
from rp_module.policy.place import Place
from rp_module.policy.text_file import MEGABYTE, read_text
from rp_module.policy.vocabulary import Vocabulary

_LARGEST_PEM = 4 * MEGABYTE
# What RFC 3986 allows, less `$`, and less `@` and `#`, which could disguise the host.
_URL = re.compile(r"https://[A-Za-z0-9\-._~:/?\[\]!&'()*+,;=%]{1,1024}")


def compile_passport(keys: PassportKeys, vocabulary: Vocabulary, place: Place) -> Passport:
    return Passport(
        freshness=keys.freshness,
        authorities=tuple(
            _authority(authority, vocabulary, here)
            for authority, here in place.at("authorities").each(keys.authorities)
        ),
        sign=_signing(keys.sign, vocabulary, place.at("sign")) if keys.sign else None,
        https_ca=_pem(_roots, keys.https_ca, place.at("https_ca")) or None,
    )


def _authority(keys: AuthorityKeys, vocabulary: Vocabulary, place: Place) -> Authority:
    certificates = {}
    for url, file in keys.certificates.items():
        here = place.at("certificates").at(url)
        here.parsed(_url, url)
        certificates[url] = _pem(_signer_chain, file, here)
    return Authority(
        ca=_pem(_roots, keys.ca, place.at("ca")),
        allow=vocabulary.covered(place.at("allow").all_parsed(vocabulary.listed, keys.allow)),
        callbacks=keys.callbacks,
        x5u=tuple(place.at("x5u").all_parsed(_url_prefix, keys.x5u)),
        certificates=certificates,
        origin=place.origin,
    )


def _signing(keys: SigningKeys, vocabulary: Vocabulary, place: Place) -> Signing:
    place.at("x5u").parsed(_url, keys.x5u)
    names = keys.namespaces or vocabulary.namespaces
    return Signing(
        key=_pem(_private_key, keys.key, place.at("key")),
        x5u=keys.x5u,
        namespaces=frozenset(place.at("namespaces").all_parsed(vocabulary.namespace, names)),
        origin=place.origin,
    )


def _url(text: str) -> str:
    try:
        parts = urlsplit(text)
        if _URL.fullmatch(text) and parts.hostname and parts.port != 0:
            return text
    except ValueError:
        pass
    raise BadValueError(
        f"{shown(text)} is not an https URL",
        "write it like https://host/path, without spaces, $, @ or #",
    )


def _url_prefix(text: str) -> str:
    if not parse_url(_url(text)):
        raise BadValueError(
            f"no certificate would be fetched from under {shown(text)}",
            "write a host and a plain path, without ?, ;, /.. or an escaped . / \\ or %",
        )
    # Without its slash, https://example.net would also admit https://example.net.evil.test.
    return text if "/" in text.removeprefix("https://") else f"{text}/"


def _pem(check: Callable[[bytes, str], object], file: str | None, place: Place) -> bytes:
    def read(name: str) -> bytes:
        if "-----BEGIN" in name:
            raise BadValueError("PEM text stands where a file name belongs", "save it to a file")
        pem = read_text(place.path.parent / Path(name), _LARGEST_PEM).encode()
        check(pem, shown(name))
        return pem

    return place.parsed(read, file) or b""


def _roots(pem: bytes, name: str) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(pem)
    except (ValueError, x509.InvalidVersion):
        raise BadValueError(
            f"{name} holds no readable certificate", "give a PEM file with BEGIN CERTIFICATE"
        ) from None


def _signer_chain(pem: bytes, name: str) -> None:
    leaf = _roots(pem, name)[0]
    try:
        key = leaf.public_key()
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not (isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1)):
        raise BadValueError(
            f"the first certificate in {name} has no P-256 key",
            "put the signer's ES256 certificate first",
        )


def _private_key(pem: bytes, name: str) -> None:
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
