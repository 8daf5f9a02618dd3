from rp_module.calls.states import CallState
from rp_module.proxy.transactions import TransactionRecord, Transactions


def test_the_oldest_transactions_give_way_and_none_is_taken_for_another():
    table = Transactions()
    keys = [hash(str(number)) for number in range(400_000)]
    assert all(table.put(key, TransactionRecord(str(key))) for key in keys)
    assert not table.put(keys[-1], TransactionRecord(str(keys[-1])))
    assert all(table.get(key) == TransactionRecord(str(key)) for key in keys[-2000:])
    assert sum(table.get(key) is not None for key in keys[:2000]) < 5
    assert all(table.get(key) in (None, TransactionRecord(str(key))) for key in keys[::50])


def test_a_record_that_is_too_long_keeps_its_pool_and_whole_values():
    table, values = Transactions(), [f"namespace{number}.15" for number in range(20)]
    for length in range(1, 65):
        table.put(1, TransactionRecord(",".join(values), "peer", "p" * length, CallState.FAILED))
        granted, *rest = table.get(1)
        assert rest == ["", "p" * length, CallState.FAILED]
        assert granted.split(",") == values[: granted.count(",") + 1]
