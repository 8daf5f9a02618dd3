from rp_module.proxy.dialog_token import grant_text, make_token, read_token
from rp_module.sip.message import Message


def within(token, call_id="c"):
    return Message(f"BYE sip:a SIP/2.0\r\nCall-ID: {call_id}\r\nRoute: <sip:h;lr{token}>\r\n\r\n")


def test_a_token_holds_for_its_own_call_secret_and_grant():
    token = make_token("secret", "c", grant_text(("ets.0", "a%`.1"), True))
    assert read_token("secret", within(token.upper())) == (("ets.0", "a%`.1"), True, False, token)
    assert read_token("other", within(token)) is None
    assert read_token("secret", within(token, "d")) is None
    assert read_token("secret", within(token.replace("rpg=sp", "rpg=p"))) is None


def test_the_tokens_of_calls_that_are_up_outlive_an_upgrade():
    token = ";rpriority=e3bf6a9db8cba648d6a0;rpg=s6574732e30"
    assert read_token("secret", within(token)) == (("ets.0",), True, True, token)


def test_a_grant_that_is_cut_short_never_reads_as_a_higher_one():
    values = ("x" * 86 + ".1", "mcpttp.1", "ets.0"), ("x" * 89 + ".1", "mcpttp.15")
    for granted in values:
        token = make_token("secret", "c", grant_text(granted, False))
        kept = read_token("secret", within(token)).values
        assert set(kept) < set(granted)
