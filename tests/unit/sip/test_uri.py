import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rp_module.sip.priority import asserted_uris
from rp_module.sip.uri import (
    address_tag,
    address_uri,
    is_sos_urn,
    parse_uri,
    split_addresses,
    uri_parameter,
)


@pytest.mark.parametrize(
    ("text", "identity", "number"),
    [
        ("SIPS:Chief:pw@Example.COM:5061;transport=tls?x=y", "sip:Chief@example.com", ""),
        ("sip:%63hief@[2001:DB8::1]", "sip:chief@[2001:db8::1]", ""),
        ("sip:example.com", "sip:example.com", ""),
        ("sip:+1-202-555-0123@h;user=phone", "sip:+1-202-555-0123@h", "+12025550123"),
        ("tel:555.0123;Phone-Context=+1-202", "+12025550123", "+12025550123"),
        ("tel:911;phone-context=example.com", "911", "911"),
        ("tel:710;x-phone-context=+44;phone-context=+1", "+1710", "+1710"),
        ("sip:chief;x=1@example.com", "sip:chief;x=1@example.com", ""),
        ("tel:\u0669\u0661\u0661", "", ""),
        ("sip:a@b@example.com", "", ""),
        ("mailto:chief@example.com", "", ""),
    ],
)
def test_identity_and_number(text, identity, number):
    uri = parse_uri(text)
    assert (uri.identity, uri.global_number) == (identity, number)


@pytest.mark.parametrize(
    ("text", "emergency"),
    [
        ("URN:Service:SOS", True),
        ("urn:service:sos.animal-control", True),
        ("urn:service:sossy", False),
        ("urn:service:test.sos", False),
        ("urn:service:\u017fos", False),
    ],
)
def test_service_urns(text, emergency):
    assert is_sos_urn(text) is emergency


def test_a_display_name_hides_nothing_and_forges_nothing():
    field = r'"a, \" <sip:chief@example.com>;tag=x" <sip:ann@example.com;tag=y>;TAG = z, tel:+1'
    first, second = split_addresses(field)
    assert (address_uri(first), address_tag(first)) == ("sip:ann@example.com;tag=y", "z")
    assert (address_uri(second), address_tag(second)) == ("tel:+1", "")


def test_a_quoted_value_starts_no_parameter():
    assert address_tag(r'<sip:a@h>;x="\";tag=1";tag=2') == "2"
    assert address_tag('sip:a@h;x=";tag=1"') == ""
    assert uri_parameter('SIP/2.0/UDP h;x=";received=a";received=b', "received") == "b"


def test_only_sips_own_spaces_are_dropped():
    assert address_uri("< sip:chief@example.com\u00a0\t>") == "sip:chief@example.com\u00a0"
    assert uri_parameter(";user\u00a0=phone", "user") == ""


def test_parameters():
    assert uri_parameter(";lr; MAddr = 192.0.2.1;x", "maddr") == "192.0.2.1"
    assert uri_parameter("maddr=1;xmaddr=2", "maddr") == ""


def one_of(*texts):
    return st.sampled_from(texts)


URIS = st.tuples(
    one_of("sip:", "sip:", "tel:", "SIP:", "sips:"),
    st.lists(one_of("+", "1", "20", "a", "Z", *"-._%;:*#( \u0669", "%31"), max_size=3).map("".join),
    one_of("", "@h", "@a-1.example", "@H", "@[::1]", "@"),
    one_of("", "", ":5060", ":0", ":123456"),
    one_of("", "", ";user=phone", ";Phone-Context=+1", ";a@b", ";\u00a0", "?x", "\n"),
).map("".join)
ADDRESSES = st.tuples(
    one_of("<", "", " <", "Ann <", '"A, <tel:1>" <', '"open <', '"\\" <'),
    URIS,
    one_of(">", ">", "", ">;tag=1 ", "\\ ", ", <tel:2>", ">,,tel:2,tel:3"),
).map("".join)


@settings(derandomize=True, max_examples=2000, deadline=None, database=None)
@given(ADDRESSES)
def test_a_lone_asserted_identity_reads_as_it_would_in_a_list(field):
    uris = [parse_uri(address_uri(address)) for address in split_addresses(field)[:2]]
    assert asserted_uris(field) == tuple(uri for uri in uris if uri.scheme)
