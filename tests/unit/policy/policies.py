"""Writes and loads small policies."""

from textwrap import dedent

import pytest

from rp_module.policy.faults import PolicyError
from rp_module.policy.loader import load_policy
from rp_module.sip.uri import parse_uri

HEAD = "version: 1\nnamespaces: [esnet, dsn, ets, wps]\n"  # a test's own text starts on line 3


def write(directory, text="", head=HEAD):
    path = directory / "policy.yaml"
    path.write_text(head + dedent(text).lstrip("\n"), encoding="utf-8")
    return path


def load(directory, text="", head=HEAD):
    return load_policy(write(directory, text, head))


def faults(directory, text="", head=HEAD):
    with pytest.raises(PolicyError) as raised:
        load(directory, text, head)
    return raised.value.faults


def find(policy, *uris):
    return policy.users.find([parse_uri(uri) for uri in uris])
