"""All the phones of a deployment. They run in the test's own thread, whenever it waits."""

import select
import time
from typing import NamedTuple

from tests.live.messages import Message
from tests.live.phones import PATIENCE


class Arrival(NamedTuple):
    time: float
    phone: object
    source: tuple
    text: str
    message: Message


class Network:
    def __init__(self):
        self.phones = []
        self.arrivals = []  # without retransmissions
        self.faults = []  # what a phone got and had to refuse
        self.transcript = []
        self.translations = {}  # an advertised address to the one behind it

    def wait(self, condition, what, seconds=PATIENCE, every=0.01):
        """Lets the phones work until the condition gives something true, and returns that."""
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            assert not self.faults, f"{self.faults}, while waiting for {what}"
            assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
            self.work(every)
        return result

    def work(self, seconds=0):
        """Takes in all that has come, or else what comes first."""
        phones = {phone.link.socket: phone for phone in self.phones}
        while ready := select.select(list(phones), [], [], seconds)[0]:
            for each in ready:
                phones[each].read()
            seconds = 0

    def note(self, event, text):
        self.transcript.append(f"--- {time.monotonic() % 1000:.3f} {event}\n{text.strip()}")

    def forget(self):
        self.arrivals.clear()
        self.transcript.clear()

    def close(self):
        for phone in self.phones:
            phone.link.socket.close()
