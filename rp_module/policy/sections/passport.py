"""The key `passport`."""

import re
from urllib.parse import urlsplit

from rp_module.policy.certificate_urls import parse_url
from rp_module.policy.document import AuthorityKeys, CrlKeys, PassportKeys, SigningKeys
from rp_module.policy.faults import BadValueError, shown
from rp_module.policy.model import Authority, Crl, Passport, Signing
from rp_module.policy.place import Place
from rp_module.policy.sections import pem_files
from rp_module.policy.sections.pem_files import read_pem, read_roots
from rp_module.policy.vocabulary import Vocabulary

_FILE_REFRESH, _URL_REFRESH = 5.0, 3600.0
# What RFC 3986 allows, less `$`, and less `@` and `#`, which could disguise the host.
_URL = re.compile(r"https://[A-Za-z0-9\-._~:/?\[\]!&'()*+,;=%]{1,1024}")


def compile_passport(keys: PassportKeys, vocabulary: Vocabulary, place: Place) -> Passport:
    warnings: list[str] = []
    return Passport(
        freshness=keys.freshness,
        authorities=tuple(
            _authority(authority, vocabulary, here, warnings)
            for authority, here in place.at("authorities").each(keys.authorities)
        ),
        sign=tuple(_signings(keys.sign, vocabulary, place.at("sign"))),
        https_ca=read_roots(keys.https_ca, place.at("https_ca"), warnings) or None,
        verstat=keys.verstat,
        reasons=keys.reasons,
        warnings=tuple(warnings),
    )


def _authority(
    keys: AuthorityKeys, vocabulary: Vocabulary, place: Place, warnings: list[str]
) -> Authority:
    certificates = {}
    for url, file in keys.certificates.items():
        here = place.at("certificates").at(url)
        here.parsed(_url, url)
        certificates[url] = read_pem(pem_files.signer_chain, file, here)
    return Authority(
        ca=read_roots(keys.ca, place.at("ca"), warnings),
        allow=vocabulary.covered(place.at("allow").all_parsed(vocabulary.listed, keys.allow)),
        callbacks=keys.callbacks,
        x5u=tuple(place.at("x5u").all_parsed(_url_prefix, keys.x5u)),
        certificates=certificates,
        origin=place.origin,
        crls=tuple(_crl(crl, here) for crl, here in place.at("crl").each(keys.crl)),
    )


def _crl(keys: CrlKeys, place: Place) -> Crl:
    if bool(keys.file) == bool(keys.url) and not place.pruned:
        place.fault("a 'crl' needs either 'file' or 'url'", "give it one of them")
    if keys.file and "://" in keys.file:
        place.at("file").fault(f"{shown(keys.file)} is not a file", "write it under 'url'")
    url = place.at("url").parsed(_crl_url, keys.url)
    return Crl(
        source=url or str((place.path.parent / (keys.file or "")).absolute()),
        refresh=keys.refresh or (_URL_REFRESH if url else _FILE_REFRESH),
        signer=read_pem(pem_files.certificates, keys.signer, place.at("signer")),
        origin=place.origin,
    )


def _signings(entries: list[SigningKeys], vocabulary: Vocabulary, place: Place) -> list[Signing]:
    """An entry without `namespaces` gets those that no other names."""
    named = [
        here.at("namespaces").all_parsed(vocabulary.namespace, keys.namespaces or ())
        for keys, here in place.each(entries)
    ]
    rest = set(vocabulary.namespaces).difference(*named)
    signings: list[Signing] = []
    for (keys, here), names in zip(place.each(entries), named, strict=True):
        here.at("x5u").parsed(_url, keys.x5u)
        namespaces = frozenset(names if here.has("namespaces") else rest)
        for earlier in signings:
            if both := sorted(namespaces & earlier.namespaces):
                cause = f"{shown(both[0])} is already signed with the key at {earlier.origin}"
                here.fault(cause, "give each key 'namespaces' of its own")
        key = read_pem(pem_files.private_key, keys.key, here.at("key"))
        signings.append(Signing(key, keys.x5u, namespaces, here.origin))
    return signings


def _crl_url(text: str) -> str:
    if not parse_url(_url(text)):
        raise BadValueError(
            f"no CRL would be fetched from {shown(text)}",
            "write a host and a plain path, without ?, ; or /.., or save the CRL to a 'file'",
        )
    return text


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
