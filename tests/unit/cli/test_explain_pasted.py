import html
import json
import quopri
import re
import textwrap

import pytest

from tests.unit.cli.captures import PROXY, invite, packet, tshark, udp, write_capture
from tests.unit.cli.explaining import CORE, FLASH, STRANGER, lines, outcomes

SDP = "v=0\r\nm=audio 4000 RTP/AVP 0\r\n"


def message(name):
    headers = "Content-Type: application/sdp", "Resource-Priority: dsn.routine, dsn.flash"
    return invite(name, *headers, body=SDP).decode()


def each_line(text, margin):
    return "".join(f"{margin.format(n=n + 7)}{line}\n" for n, line in enumerate(text.splitlines()))


def ngrep(text):
    dotted = text.replace("\r\n", "..")
    return "".join(f"  {dotted[at : at + 70]}\n" for at in range(0, len(dotted), 70)) + "#\n"


def as_json(lines, key):
    return "".join(json.dumps({key: line, "stream": "stderr"}) + "\n" for line in lines)


def as_a_mail_wraps(text):
    return text.replace("Priority: ", "Priority:\n").replace(".com SIP", ".com\nSIP")


PASTES = {
    "double spaced": lambda t: t.replace("\r\n", "\n\n"),
    "triple spaced": lambda t: t.replace("\r\n", "\n \n\n"),
    "one blank line": lambda t: t.replace("Resource", "\nResource"),
    "no-break spaces": lambda t: t.replace(" ", "\xa0"),
    "zero-width spaces": lambda t: t.replace("dsn.", "dsn.\u200b"),
    "xlog": lambda t: f" 1(100) INFO: <script>: {t}\n 2(101) DEBUG: done\n",
    "xlog in brackets": lambda t: f"INFO: <script>: got [{t}]\n",
    "journal": lambda t: each_line(t, "Mar  1 12:00:{n:02} edge kamailio[{n}]: "),
    "journal, indented": lambda t: "Mar 1 edge kamailio[7]: " + each_line(t, " " * 24).lstrip(),
    "log level on each line": lambda t: each_line(t, "INFO: "),
    "rsyslog": lambda t: "Mar 1 edge kamailio: " + t.replace("\r\n", "#015#012") + "\n",
    "rsyslog, by line": lambda t: t.replace("\r\n", "#015\n"),
    "json": lambda t: json.dumps({"level": "info", "sip": t}).replace("<", "\\u003c") + "\n",
    "docker": lambda t: as_json(t.splitlines(keepends=True), "log"),
    "journal as json": lambda t: as_json(t.splitlines(), "MESSAGE"),
    "grep with names": lambda t: each_line(t, "sip.log-"),
    "grep with numbers": lambda t: each_line(t, "{n}-").replace("-INVITE", ":INVITE"),
    "grep for the mark": lambda t: re.sub(r"-(\d+)-Res", r":\1:Res", each_line(t, "sip.log-{n}-")),
    "snipped": lambda t: t.replace("Resource", "\n<snip>\n\nResource").replace(
        "CSeq", "[...]\nCSeq"
    ),
    "cat -v": lambda t: t.replace("\r\n", "^M\n"),
    "colours": lambda t: each_line(t, "\x1b[1;32m").replace(":", "\x1b[0m:"),
    "numbered": lambda t: each_line(t, "{n:6}\t"),
    "quoted": lambda t: "It fails:\n" + each_line(t, "> > ").replace(" \n", "\n") + "\nThanks\n",
    "quoted and double spaced": lambda t: each_line(t.replace("\r\n", "\n\n"), "> "),
    "wrapped": as_a_mail_wraps,
    "uneven": lambda t: t.replace("Resource", "  Resource"),
    "quoted-printable": lambda t: quopri.encodestring(t.encode()).decode(),
    "html": lambda t: html.escape(t).replace("\r\n", "<br>"),
    "outlook": lambda t: re.sub(r"\w+@example.com", r"\g<0><mailto:\g<0>>", t),
    "slack": lambda t: "```" + re.sub(r"\w+@example.com", r"<mailto:\g<0>|\g<0>>", t) + "```\n",
    "markdown": lambda t: f"```sip\n{textwrap.indent(t, '    ')}```\n",
    "bold line": lambda t: re.sub(r"Resource-Priority.*flash", r"**\g<0>**", t),
    "bold names": lambda t: re.sub(r"(?m)^[\w-]+:", r"**\g<0>**", t),
    "slack's bold name": lambda t: t.replace("Resource-Priority", "*Resource-Priority*"),
    "code line": lambda t: re.sub(r"Resource-Priority.*flash", r"`\g<0>`", t),
    "no-break hyphens": lambda t: t.replace("-", "\u2011"),
    "one line": lambda t: "look: " + t.replace("\r\n", " ") + "\n",
    "ngrep": ngrep,
}


@pytest.mark.parametrize("paste", PASTES.values(), ids=PASTES)
def test_pasted_text_gives_the_same_result_as_the_message(explain, paste):
    def read(text):
        return lines(explain("-", "--json", "--source", CORE, "--at", 1, input=text.encode()))

    text = message("a").replace("dsn.routine", "ets.9"), message("b").replace("dsn.routine, ", "")
    expected = read("".join(text))
    assert [line["call_id"] for line in expected] == ["a", "b"]
    assert expected[1]["values"] == ["dsn.flash"]
    assert read("".join(map(paste, text))) == expected


@pytest.mark.parametrize("options", [["-V"], ["-O", "sip"]])
def test_wiresharks_details_give_each_request_its_source(explain, tmp_path, options):
    long = invite("b", f"Subject: {'x' * 400}", FLASH, "Content-Type: application/sdp", body=SDP)
    packets = [packet(udp(invite("a", FLASH)), CORE), packet(udp(long), STRANGER)]
    text = tshark(write_capture(tmp_path / "a.pcap", packets), *options)
    result = explain("-", "--json", f"--proxy={PROXY}:5060", input=text)
    assert outcomes(result) == [("a", "accepted"), ("b", "forbidden")]
    assert "shortened 1 header" in result.stderr
    assert "body of 1 message" in result.stderr


@pytest.mark.parametrize(
    "layout",
    [
        "12:00:00.1 IP {}.5070 > {}.5060: SIP: INVITE sip:bob@example.com SIP/2.0\nE..x@.Qa{}",
        "12:00:00.1 IP (tos 0x0)\n    {}.5070 > {}.5060: SIP, length: 200\n{}",
    ],
    ids=["-A", "-v"],
)
def test_tcpdump_gives_the_source(explain, layout):
    result = explain("-", "--json", input=layout.format(CORE, PROXY, invite("a", FLASH).decode()))
    assert (outcomes(result), result.stderr) == ([("a", "accepted")], "")


def test_a_mark_in_the_body_is_no_header_and_is_pointed_out(explain):
    text = invite("a", "Content-Type: text/plain", body=f"{FLASH}\r\n")
    result = explain("-", "--json", "--source", CORE, input=text)
    assert lines(result)[0]["asked"] is None
    assert "1 Resource-Priority line that stood outside the headers" in result.stderr


def test_mending_is_told(explain):
    result = explain("-", input=PASTES["double spaced"](message("a")))
    assert "without the blank lines between its headers" in result.stderr


@pytest.mark.parametrize(
    ("options", "words"), [(["-x"], "convert the dump with text2pcap"), ([], "no initial SIP")]
)
def test_what_holds_no_whole_request_is_refused(explain, tmp_path, options, words):
    capture = write_capture(tmp_path / "a.pcap", [packet(udp(invite("a", FLASH)), CORE)])
    result = explain("-", input=tshark(capture, *options))
    assert (result.exit_code, words in result.stderr) == (1, True)


def test_a_line_that_is_no_header_is_quoted(explain):
    text = "INVITE sip:a@b SIP/2.0\nTo: <sip:a@b>\nsee \x1b here\nFrom: <sip:c@d>\n"
    result = explain("-", input=text.encode())
    assert "could not be read as a header: 'see \\x1b here'" in result.stderr
