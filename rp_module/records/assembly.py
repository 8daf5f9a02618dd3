"""Puts each call's events together into one record, and says when that is complete."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count

from msgspec import Struct

from rp_module.calls.dialog import call_key_of, short_call_id
from rp_module.decision.judge import Judge
from rp_module.decision.request import Sender, read_request
from rp_module.records import drafts, events
from rp_module.records.record import CallRecord, OtherCall, wire_text
from rp_module.sip.message import Message, decode
from rp_module.sip.uri import address_tag

_HOLD_SECONDS = 0.5  # in which the script may have a request judged again, or held back
_RETRY_SECONDS = 3.0  # in which a challenge is answered, or a provisional decision replaced
_CHECK_SECONDS = 2.0  # between two looks at whether a call is still in the ledger
_RETRANSMISSION_SECONDS = 32.0
_MOST_REFUSALS = 100_000  # that are remembered, to tell their retransmissions


class OpenRecord(Struct, kw_only=True):
    """A record that may yet change."""

    key: str
    transaction: str
    record: CallRecord
    for_ledger: bool
    provisional: bool
    is_placed: bool = False  # its call holds or awaits a place
    waiting_since: float | None = None
    was_missing: bool = False  # from the ledger, at the last look

    @property
    def name(self) -> str:
        return f"{self.key} {self.transaction}"


class Assembly:
    """The open records. Take `complete` and `changed` after each round of events."""

    def __init__(self) -> None:
        self.complete: list[CallRecord] = []
        self.changed: dict[str, OpenRecord | None] = {}  # by name; None if it is no longer open
        self._open: dict[str, OpenRecord] = {}
        self._calls: dict[str, OpenRecord] = {}  # by key, the one that follows the ledger's call
        self._waiting: dict[str, OpenRecord] = {}  # by short Call-ID
        self._challenged: dict[str, OpenRecord] = {}  # by key
        self._refused: dict[int, float] = {}
        self._due: list[tuple[float, int, OpenRecord]] = []
        self._serials = count()
        self._now = 0.0

    def restore(self, entry: OpenRecord, now: float) -> None:
        """`now` is `time.monotonic()`, here and below."""
        self._now = now
        self._add(entry)

    def take(self, event: events.Event, judge: Judge, now: float) -> None:
        self._now = now
        match event:
            case events.Judged():
                self._judged(event)
            case events.Unjudged():
                if judged := _judge_now(event, judge):
                    self._judged(judged)
            case events.Placed():
                self._placed(event)
            case events.Settled():
                self._settled(event)
            case events.Answered():
                if entry := self._calls.get(event.key):
                    entry.record.answered = event.time
                    self.changed[entry.name] = entry
            case events.Ended():
                self._ended(event)

    def expire(self, now: float, is_in_ledger: Callable[[str], bool]) -> None:
        """Completes those of which nothing more will be heard."""
        self._now = now
        while self._due and self._due[0][0] <= now:
            entry = heappop(self._due)[2]
            if self._open.get(entry.name) is not entry:
                continue
            if self._calls.get(entry.key) is not entry:
                self._close(entry)
            elif (is_there := is_in_ledger(entry.key)) or not entry.was_missing:
                entry.was_missing = not is_there  # the word of its end may be on its way
                self._look_again(entry, _CHECK_SECONDS)
            else:
                self._give_up(entry)

    def flush(self, calls_too: bool) -> None:
        for entry in list(self._open.values()):
            if not entry.is_placed:
                self._close(entry)
            elif calls_too:
                self._give_up(entry)

    def _judged(self, event: events.Judged) -> None:
        record = event.record
        entry = OpenRecord(
            key=event.key,
            transaction=event.transaction,
            record=record,
            for_ledger=event.for_ledger,
            provisional=event.provisional,
        )
        if earlier := self._open.get(entry.name):
            if event.again or earlier.provisional:
                record.time = earlier.record.time
                self._remove(earlier)
            elif _substance(earlier.record) == _substance(record):
                return  # a retransmission
            elif earlier.is_placed:
                self.complete.append(record)
                return
            else:
                self._close(earlier)
        if record.response and self._is_retransmission(entry):
            return
        challenged = self._challenged.get(entry.key)
        if challenged and _is_retry(record, challenged.record):
            record.time = challenged.record.time
            self._remove(challenged)
        self._add(entry)

    def _is_retransmission(self, entry: OpenRecord) -> bool:
        """A refusal may be stateless, and is then decided anew for each copy of its request."""
        refusal = hash((entry.name, _substance(entry.record)))
        if (
            self._now - self._refused.get(refusal, -_RETRANSMISSION_SECONDS)
            < _RETRANSMISSION_SECONDS
        ):
            return True
        if len(self._refused) >= _MOST_REFUSALS:
            self._refused = dict(list(self._refused.items())[_MOST_REFUSALS // 2 :])
        self._refused[refusal] = self._now
        return False

    def _placed(self, event: events.Placed) -> None:
        if not (entry := self._open.get(f"{event.key} {event.transaction}")):
            return
        if (first := self._calls.get(event.key)) and first is not entry:
            is_alike = _substance(first.record)[:3] == _substance(entry.record)[:3]
            if is_alike and not first.record.answered:  # a fork, a spiral or a retry
                self._remove(entry if first.is_placed else first)
            elif not first.is_placed:
                self._close(first)
            if first.is_placed:
                return
        self._calls[entry.key], entry.is_placed, entry.was_missing = entry, True, False
        self._end_wait(entry, event.time)
        if event.waits:
            entry.waiting_since = event.time
            self._waiting[short_call_id(entry.record.call_id)] = entry
        self.changed[entry.name] = entry

    def _settled(self, event: events.Settled) -> None:
        if not (entry := self._open.get(f"{event.key} {event.transaction}")):
            return
        record = entry.record
        record.outcome, record.response = event.outcome or record.outcome, event.response
        record.reasons.append(event.reason)
        if event.outcome == "stripped":
            record.grant_only(None)
        if entry.waiting_since is not None and event.response:
            record.end, record.ended = "unanswered", event.time
        self._end_wait(entry, event.time)
        self._close(entry)

    def _ended(self, event: events.Ended) -> None:
        if entry := self._calls.get(event.key):
            record = entry.record
            if entry.waiting_since is not None:
                record.outcome, record.response = "cancelled", 487
            self._end_wait(entry, event.time)
            self._close(entry)
        elif event.record:
            self.complete.append(record := event.record)
        else:
            return
        record.end = event.end
        record.reasons += filter(None, [event.reason])
        if event.end != "unknown":
            record.ended = event.time
            if record.answered:
                record.duration = round(max(0.0, event.time - record.answered), 3)
        if event.end == "preempted":
            record.outcome = "preempted"
            record.preempted_by = OtherCall(event.by_call_id, event.by_value or None)
            if preemptor := self._waiting.get(event.by_call_id):
                record.preempted_by = OtherCall(preemptor.record.call_id, event.by_value or None)
                preemptor.record.preempted.append(record.call_id)
                self.changed[preemptor.name] = preemptor

    def _end_wait(self, entry: OpenRecord, time: float) -> None:
        if entry.waiting_since is not None:
            entry.record.wait = round(max(0.0, time - entry.waiting_since), 3)
            entry.waiting_since = None

    def _add(self, entry: OpenRecord) -> None:
        self._open[entry.name] = self.changed[entry.name] = entry
        if entry.is_placed or (entry.for_ledger and entry.key not in self._calls):
            self._calls[entry.key] = entry
        is_challenged = entry.record.outcome == "challenged"
        if is_challenged:
            self._challenged[entry.key] = entry
        goes_on = is_challenged or entry.provisional or entry.for_ledger
        self._look_again(entry, _RETRY_SECONDS if goes_on else _HOLD_SECONDS)

    def _look_again(self, entry: OpenRecord, seconds: float) -> None:
        heappush(self._due, (self._now + seconds, next(self._serials), entry))

    def _give_up(self, entry: OpenRecord) -> None:
        if entry.is_placed:
            entry.record.end = "unknown"
        else:
            entry.record.reasons.append("the script did not relay it")
        self._close(entry)

    def _close(self, entry: OpenRecord) -> None:
        self._remove(entry)
        self.complete.append(entry.record)

    def _remove(self, entry: OpenRecord) -> None:
        del self._open[entry.name]
        self.changed[entry.name] = None
        for index, key in (
            (self._calls, entry.key),
            (self._challenged, entry.key),
            (self._waiting, short_call_id(entry.record.call_id)),
        ):
            if index.get(key) is entry:
                del index[key]


def _substance(record: CallRecord) -> tuple[object, ...]:
    """What it was granted and for whom, and then the rest that a retransmission repeats."""
    what = tuple(record.granted), tuple(record.asked), record.user
    return *what, record.outcome, record.callee, record.source


def _is_retry(record: CallRecord, challenged: CallRecord) -> bool:
    """One that asks for something else must not wipe out what the first had asked for."""
    return (record.asked, record.source) == (challenged.asked, challenged.source)


def _judge_now(event: events.Unjudged, judge: Judge) -> events.Judged | None:
    """None if the request turns out to have nothing to do with priority."""
    message = Message(decode(event.text))
    if len(message.start_line) < 3 or address_tag(message.first("to")):
        return None
    request = read_request(message, Sender(event.source))
    decision = judge.decide(request)
    is_cut = "\r\n\r\n" not in message.text and event.outcome != "stripped"
    if request.method in ("ACK", "CANCEL") or not (
        drafts.concerns_priority(request, decision) or is_cut
    ):
        return None
    record = drafts.of_decision(message, request, decision, judge, event.time)
    record.outcome, record.pools = wire_text(event.outcome), []
    if failed := event.outcome == "stripped":
        record.grant_only(judge.policy.emergency.value if decision.emergency else None)
        record.callback = False
        record.response, record.reasons = None, ["the module failed; see the server's log"]
    else:
        record.grant_only(None)
        record.response = 407 if event.outcome == "challenged" else 503
        record.reasons = ["overload; its claim to priority was not checked"]
    return events.Judged(call_key_of(message), events.transaction_of(message), record, again=failed)
