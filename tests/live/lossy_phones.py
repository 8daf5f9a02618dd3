"""A UDP phone that loses the datagrams it is told to, and retransmits as RFC 3261 says."""

import select
import threading
from contextlib import suppress

from tests.live.messages import Message, address_tag, response_to
from tests.live.phones import PATIENCE, Phone

T1, T2 = 0.5, 4.0


def _name(message):
    """Such as "BYE", or "200 BYE" for its response."""
    method = message.first("cseq").split()[1]
    return f"{message.status} {method}" if message.status else method


def _transaction(message, method=None):
    method = method or message.first("cseq").split()[1]
    return message.first("call-id"), address_tag(message.first("from")), message.cseq, method


class TransactionLayer:
    """A Line with RFC 3261 section 17 on top, and a network that loses datagrams underneath."""

    def __init__(self, line, deliver):
        self.transport, self.address = line.transport, line.address
        self.losses = []  # (Call-ID, "sent" or "received", name), each good for one datagram
        self._line, self._deliver = line, deliver
        self._unanswered = {}  # transaction to the event that ends its retransmissions
        self._replies = {}  # transaction to the last response, or to the ACK
        self._closed = False
        threading.Thread(target=self._read, daemon=True).start()

    def send(self, text):
        message = Message(text)
        if message.method == "ACK":
            self._replies[_transaction(message)] = text
        elif not message.status:
            self._repeat(_transaction(message), text, 64 * T1 if message.method == "INVITE" else T2)
        else:
            self._replies[_transaction(message)] = text
            if message.status >= 200 and _name(message).endswith("INVITE"):
                self._repeat(_transaction(message, "ACK"), text, T2)
        self._transmit(text)

    def close(self):
        self._closed = True

    def _repeat(self, transaction, text, longest):
        answered = self._unanswered[transaction] = threading.Event()

        def retransmit():
            interval = elapsed = T1
            while elapsed < 64 * T1 and not answered.wait(interval) and not self._closed:
                self._transmit(text)
                interval = min(2 * interval, longest)
                elapsed += interval

        threading.Thread(target=retransmit, daemon=True).start()

    def _transmit(self, text):
        if not self._is_lost("sent", Message(text)):
            self._line.send(text)

    def _is_lost(self, direction, message):
        with suppress(ValueError):
            self.losses.remove((message.first("call-id"), direction, _name(message)))
            return True
        return False

    def _read(self):
        while not self._closed:
            if select.select([self._line.socket], [], [], 1)[0]:
                message = self._line.receive(0)
                if message and not self._is_lost("received", message):
                    self._take(message)
        self._line.close()

    def _take(self, message):
        transaction, is_invite = _transaction(message), _name(message).endswith("INVITE")
        answers = message.status >= (100 if is_invite else 200) or message.method == "ACK"
        if answers and transaction in self._unanswered:
            self._unanswered[transaction].set()
        again = None
        if message.status >= 200 and is_invite:
            again = self._replies.get(_transaction(message, "ACK"))
        elif not message.status and message.method != "ACK":
            again = self._replies.get(transaction)
        if message.method == "OPTIONS":  # the proxy's probe of a long call
            self._transmit(response_to(message, "200 OK", "probed"))
        elif again:
            self._transmit(again)
        else:
            self._deliver(message, self._line.last_bytes)


class LossyPhone(Phone):
    """It listens all the time, and several threads may each have their calls on it."""

    def __init__(self, line):
        self._news = threading.Condition()
        super().__init__(None)
        self.line = TransactionLayer(line, self._deliver)

    def lose(self, call, direction, name):
        self.line.losses.append((call.id, direction, name))

    def has_lost_all(self, call):
        return all(call_id != call.id for call_id, _, _ in list(self.line.losses))

    def within(self, seconds, wanted):
        """The next such message, or None once the time is up."""
        with self._news:
            message = self._news.wait_for(lambda: next(filter(wanted, self.unread), None), seconds)
            if message:
                self.unread.remove(message)
            return message

    def next(self, wanted, seconds=PATIENCE):
        message = self.within(seconds, wanted)
        assert message, f"not among {self.heard[-12:]}"
        return message

    def catch_up(self):
        pass

    def _deliver(self, message, data):
        with self._news:
            self.keep(message, data)
            self._news.notify_all()
