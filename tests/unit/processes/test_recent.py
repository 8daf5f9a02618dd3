import os

from rp_module.processes.recent import RecentRecords


def test_the_oldest_record_gives_way_and_a_fork_shares_them():
    records = RecentRecords(3, 4)
    if not (child := os.fork()):
        for key in (1, -2, 3, 4):
            records.add(key, b"full")
        os._exit(0)
    os.waitpid(child, 0)
    records.replace(3, b"")
    records.replace(1, b"gone")
    assert [records.get(key) for key in (0, 1, -2, 3, 4)] == [None, None, b"full", b"", b"full"]
