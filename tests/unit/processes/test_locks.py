import multiprocessing

from rp_module.processes.locks import KeyedLocks

FORKS = multiprocessing.get_context("fork")


def taker(locks, key):
    def take():
        with locks(key):
            pass

    process = FORKS.Process(target=take, daemon=True)
    process.start()
    return process


def test_the_holder_of_one_key_delays_only_those_who_want_that_key():
    locks = KeyedLocks()
    with locks("slow call"):
        same, other = taker(locks, "slow call"), taker(locks, "other call")
        other.join(60)
        assert other.exitcode == 0
        same.join(0.2)
        assert same.is_alive()
    same.join(60)
    assert same.exitcode == 0
