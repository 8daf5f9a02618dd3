from hypothesis import given, settings
from hypothesis import strategies as st

from rp_module.sip.rvalue import MOST_VALUES, R_VALUE, namespace_of, parse_marking

LISTED = {"dsn", "ets"}
SEEDED = settings(derandomize=True, max_examples=300, deadline=None, database=None)
TOKENS = st.text("abcXYZ019-!%*_+`'~", min_size=1, max_size=6)
SPACE = st.sampled_from(["", " ", "\t", "\r\n ", " \r\n\t"])
FRAGMENTS = st.sampled_from(["dsn", "ets", ".", ",", "flash", "0", " ", "\r\n ", ";", '"', "\0"])


def test_case_and_repeats_make_no_difference():
    assert parse_marking("DSN.Flash, dsn.flash,,", LISTED) == ({"dsn.flash": "DSN.Flash"}, ())


def test_two_values_conflict_only_in_a_listed_namespace():
    marking = parse_marking("dsn.flash, x.1, dsn.bogus, x.2", LISTED)
    assert marking == ({"x.1": "x.1", "x.2": "x.2"}, ("dsn.flash", "dsn.bogus"))


def test_letters_that_only_fold_to_ascii_are_malformed():
    assert parse_marking("et\u017f.0, \u212a.1, dsn.flash\u00a0", LISTED).spellings == {}


@SEEDED
@given(st.dictionaries(TOKENS.map(str.lower), TOKENS, max_size=MOST_VALUES), st.data())
def test_any_list_in_the_grammar_is_read_whole(pairs, data):
    sent = [f"{namespace}.{priority}" for namespace, priority in pairs.items()]
    field = ",".join(data.draw(SPACE) + value + data.draw(SPACE) for value in sent)
    assert parse_marking(field, set(pairs)) == ({value.lower(): value for value in sent}, ())


@SEEDED
@given(st.lists(FRAGMENTS | st.text(max_size=2), max_size=40).map("".join))
def test_whatever_comes_what_is_kept_is_clean_and_reads_the_same_again(field):
    kept = parse_marking(field, LISTED).spellings
    assert all(map(R_VALUE.fullmatch, kept.values()))
    listed = [namespace for namespace in map(namespace_of, kept) if namespace in LISTED]
    assert len(listed) == len(set(listed))
    assert parse_marking(", ".join(kept.values()), LISTED) == (kept, ())
