"""A chaos run that reports no problem is worth something only if it would report one."""

from tests.faults.chaos.run import Report, Trial, shuffled_rounds
from tests.faults.chaos.traffic import Call, Result, Traffic
from tests.support.local_processes import run_sql


def test_a_failure_is_excused_only_by_its_own_kind_of_fault_and_only_during_it():
    trial = Trial("router_killed", None, None, set(), 10, 20, {Result.STREAM_BROKEN})
    excused = Call(9, 11, Result.STREAM_BROKEN, False, "")
    others = [
        Call(21, 22, Result.STREAM_BROKEN, False, ""),
        Call(11, 12, Result.READ_FAILED, True, ""),
        Call(11, 12, Result.WRONG, True, ""),
    ]
    report = Report(30, [trial], [excused, *others], 0, {"lost": [7], "doubled": []}, "")
    assert report.unexcused() == others
    assert report.problems()[3:] == ["Writes lost: [7]"]


def test_the_audit_finds_lost_doubled_and_refused_writes(postgres):
    traffic = Traffic(["127.0.0.1:1"], seed=0)
    traffic.writes = dict.fromkeys([1, 2, 3], Result.OK) | {4: Result.WRITE_REFUSED}
    traffic.writes |= dict.fromkeys([5, 6], Result.WRITE_UNKNOWN)
    run_sql(postgres, "create table written as select unnest(array[1, 3, 3, 4, 5]) as n")
    try:
        found = traffic.audit_writes(postgres)
    finally:
        run_sql(postgres, "drop table written")
    assert found == {"lost": [2], "doubled": [3], "refused but written": [4]}


def test_a_seed_sets_the_order_and_every_round_has_every_fault():
    def first_rounds(seed):
        rounds = shuffled_rounds(range(10), seed, 600)
        return [next(rounds) for _ in range(20)]

    assert first_rounds(1) == first_rounds(1) != first_rounds(2)
    assert sorted(first_rounds(1)[10:]) == list(range(10))
