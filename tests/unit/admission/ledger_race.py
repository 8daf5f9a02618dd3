"""Processes that race for small pools, and an independent count of the places they hold."""

import multiprocessing
import random
import time

from rp_module.admission.ledger import Admission
from rp_module.calls.states import CallEvent
from tests.unit.admission.ledger_cases import VALUES, claim

PROCESSES = multiprocessing.get_context("fork")


def eventually(condition, *ledgers):
    """Polls the ledgers, as their timers would, until it holds. Returns the events meanwhile."""
    give_up, heard = time.monotonic() + 30, []
    while not condition():
        assert time.monotonic() < give_up, [ledger.cluster_state() for ledger in ledgers]
        heard += [event for ledger in ledgers for event in ledger.poll(time.time())]
        time.sleep(0.002)
    return heard


def run(work, arguments, *ledgers):
    """Runs `work` once for each tuple of arguments, all at once, while polling the ledgers."""
    workers = [PROCESSES.Process(target=work, args=each) for each in arguments]
    for worker in workers:
        worker.start()
    try:
        heard = eventually(lambda: not any(worker.is_alive() for worker in workers), *ledgers)
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.exitcode for worker in workers] == [0] * len(workers)
    return heard


def peak_of_race(openers, calls, *ledgers):
    """The most places that the processes held at once."""
    gauge = PROCESSES.Array("i", 2)
    start = PROCESSES.Barrier(len(openers))

    def work(number, open_own):
        ledger, mine = open_own(), []
        start.wait()
        for key in (f"{number}-{n}" for n in range(calls)):
            admitted = (
                ledger.admit(claim(key), time.time(), time.time() + 99).admission
                is Admission.ADMITTED
            )
            if admitted:
                mine.append(key)
                with gauge:
                    gauge[0] += 1
                    gauge[1] = max(gauge)
            elif mine:
                with gauge:
                    gauge[0] -= 1
                ledger.release(mine.pop(), time.time())
        with gauge:
            gauge[0] -= len(mine)
        for key in mine:
            ledger.release(key, time.time())

    run(work, enumerate(openers), *ledgers)
    return gauge[1]


def churn(ledger, name, keep_going):
    """Calls of every rank that queue, preempt, are answered, grow and end. All are released."""
    dice, mine = random.Random(name), []
    number = 0
    while keep_going(number := number + 1):
        now = time.time()
        value, units = dice.choice(["", *VALUES]), dice.choice([1, 1, 2])
        pools = dice.choice(["trunk", "trunk lines", "lines trunk"])
        call = claim(f"{name}-{number}", value, units, pools, dice.choice("ab"))
        if ledger.admit(call, now, now + 99).admission in (Admission.QUEUE, Admission.PREEMPT):
            ledger.wait(call, call.key, now)
        mine.append(call.key)
        ledger.update(dice.choice(mine), now + 98, answered=True)
        ledger.resize(dice.choice(mine), {"trunk": dice.choice([1, 2])}, now)
        if len(mine) > 6:
            ledger.release(mine.pop(dice.randrange(len(mine))), now)
    for key in mine:
        ledger.release(key, time.time())


def victims_in(heard):
    return [event.session.claim.key for event in heard if event.event is CallEvent.PREEMPTED]
