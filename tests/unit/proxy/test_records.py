"""What the workers keep between the messages of a call."""

from rp_module.calls.dialog import Dialog
from rp_module.proxy.dialog_token import grant_text, make_token, read_token
from rp_module.proxy.transactions import Note, Transactions
from rp_module.sip.message import Message
from rp_module.telemetry.counters import Counters, read_counters, reset_counters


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


def test_a_stored_dialog_of_format_1_still_gives_its_byes():
    fields = [
        *("1", "c", "sip:b@h", "1:2 SIP/2.0/UDP a;branch=z", "<sip:a@h>;tag=x", "<sip:b@h>;tag=y"),
        *("1", "3", "<sip:a@10.0.0.1>", "", "udp:192.0.2.1:7", "udp:192.0.2.9:5060", "0"),
        *(
            "<sip:b@b.example>",
            "<sip:p.example;lr>,<sip:192.0.2.9;lr;rpriority=0>",
            "udp:192.0.2.2:5060",
        ),
        *("udp:192.0.2.9:5060", "5", "confirmed", "00"),
    ]
    dialog = Dialog.unpack("\0".join(fields).encode())
    assert dialog.to_caller("BYE")[1:3] == ("sip:a@10.0.0.1", "sip:192.0.2.1:7;transport=udp")
    assert dialog.to_callee("BYE")[1:5] == (
        *("sip:b@b.example", "sip:p.example;lr", "udp:192.0.2.9:5060"),
        "Route: <sip:p.example;lr>\r\nFrom: <sip:a@h>;tag=x\r\nTo: <sip:b@h>;tag=y\r\n"
        "Call-ID: c\r\nCSeq: 13 BYE\r\n",
    )


def test_the_oldest_transactions_give_way_and_none_is_taken_for_another():
    table = Transactions()
    keys = [hash(str(number)) for number in range(400_000)]
    assert all(table.put(key, Note(str(key))) for key in keys)
    assert not table.put(keys[-1], Note(str(keys[-1])))
    assert all(table.get(key) == Note(str(key)) for key in keys[-2000:])
    assert sum(table.get(key) is not None for key in keys[:2000]) < 5
    assert all(table.get(key) in (None, Note(str(key))) for key in keys[::50])


def test_a_note_that_is_too_long_keeps_its_place_and_whole_values():
    table, values = Transactions(), [f"namespace{number}.15" for number in range(20)]
    for length in range(1, 65):
        table.put(1, Note(",".join(values), "peer", "p" * length, "1"))
        granted, *rest = table.get(1)
        assert rest == ["", "p" * length, "1"]
        assert granted.split(",") == values[: granted.count(",") + 1]


def test_counts_add_up_over_processes_and_an_unfinished_file_is_passed_over(tmp_path):
    reset_counters(tmp_path)
    first, second = Counters(tmp_path), Counters(tmp_path)
    (tmp_path / "counters" / "killed").touch()
    first.add(("a", "x"))
    second.add(("b",), 5)
    second.add(("a", "x"), 2)
    second.add_tentatively(("b",))
    second.withdraw()
    assert read_counters(tmp_path) == {("a", "x"): 3, ("b",): 5}
