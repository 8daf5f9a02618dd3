from rp_module.telemetry.counters import Counters, read_counters, reset_counters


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
