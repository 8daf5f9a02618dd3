"""Describes and ends calls for rpctl, on whichever node of a cluster each one is."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from rp_module.admission.ledger import Holder, Ledger, Session
from rp_module.calls.dialog import short_call_id
from rp_module.calls.record import unpack
from rp_module.records.record import wire_text
from rp_module.sip.uri import address_uri

_log = logging.getLogger("rp_module")
_MAIL_SECONDS = 0.25
_DESCRIBE_SECONDS = 1.0
_BACKLOG_SECONDS = 0.15  # by which a busy server's ledger may lag behind its calls
_END_SECONDS = 2.0

Description = dict[str, Any]


class CallDirectory:
    """Once started, it also answers the other nodes."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._mailbox = ledger.mailbox()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._answer_other_nodes, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(_END_SECONDS)
        if self._mailbox:
            self._mailbox.close()

    def describe(self, holders: Iterable[Holder]) -> dict[tuple[str, str], Description]:
        """By node and key. A call that has just ended, or whose node is silent, is left out."""
        keys: dict[str, list[str]] = defaultdict(list)
        for holder in holders:
            keys[holder.node].append(holder.key)
        answers = self._ask({n: {"describe": each} for n, each in keys.items()}, _DESCRIBE_SECONDS)
        return {(n, key): call for n, calls in answers.items() for key, call in calls.items()}

    def emergency_calls(self, most: int) -> list[Description]:
        """Those on this node that no pool lists, and its callbacks."""
        now = self._ledger.now()
        return [
            {
                "call_id": session.claim.call_id,
                "value": session.claim.value or None,
                "seconds": round(max(0.0, now - session.since), 1),
                **_description(session),
            }
            for session in self._ledger.protected_outside_pools(most)
        ]

    def hang_up(self, call_id: str) -> dict[str, Any]:
        cluster = self._ledger.cluster_state()
        nodes = sorted({cluster.node, *cluster.nodes}) if cluster else [""]
        patience = _END_SECONDS + _DESCRIBE_SECONDS
        answers = self._ask({node: {"hang_up": call_id} for node in nodes}, patience)
        return {
            "calls": [
                call | {"node": node or None}
                for node, calls in answers.items()
                for call in calls.values()
            ],
            "silent_nodes": [node for node in nodes if node not in answers],
            "cluster_problem": cluster.problem if cluster and not cluster.connected else None,
        }

    def _ask(self, questions: dict[str, Any], patience: float) -> dict[str, dict[str, Description]]:
        cluster = self._ledger.cluster_state()
        here = cluster.node if cluster else ""
        answers = {here: self._respond(questions.pop(here))} if here in questions else {}
        if questions and self._mailbox:
            answers |= self._mailbox.ask(questions, patience)
        return answers

    def _answer_other_nodes(self) -> None:
        while self._mailbox and not self._stopping.wait(_MAIL_SECONDS):
            try:
                self._mailbox.answer(self._respond)
            except Exception as error:
                _log.error("another node's question is not answered (%r)", error)

    def _respond(self, question: dict[str, Any]) -> dict[str, Description]:
        if "hang_up" in question:
            return self._end(question["hang_up"])
        sessions = filter(None, map(self._ledger.get, question["describe"]))
        return {session.claim.key: _description(session) for session in sessions}

    def _end(self, call_id: str) -> dict[str, Description]:
        if not (sessions := self._find(call_id)):
            time.sleep(_BACKLOG_SECONDS)
            sessions = self._find(call_id)
        keys = [session.claim.key for session in sessions]
        for key in keys:
            self._ledger.hang_up(key)
        deadline = time.monotonic() + _END_SECONDS
        while any(map(self._ledger.get, keys)) and time.monotonic() < deadline:
            time.sleep(0.015)
        return {
            key: _description(session) | {"ended": not self._ledger.get(key)}
            for key, session in zip(keys, sessions, strict=True)
        }

    def _find(self, call_id: str) -> list[Session]:
        """By its whole Call-ID, or by the short form that status shows if that names one call."""
        found = self._ledger.with_call_id({call_id, short_call_id(call_id)})
        whole = [unpack(session.claim.data).call_id for session in found]
        if call_id in whole:
            return [session for session, its in zip(found, whole, strict=True) if its == call_id]
        return [s for s in found if s.claim.call_id == call_id] if len(set(whole)) == 1 else []


def _description(session: Session) -> Description:
    dialog = unpack(session.claim.data)
    return {
        "caller": wire_text(address_uri(dialog.caller.address)),
        "callee": wire_text(dialog.request_uri or address_uri(dialog.callee.address)),
        "state": session.state.name.lower(),
        "kind": dialog.emergency_kind or None,
    }
