"""What the journal says of a row, and what compaction may drop."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.driver.journals import RUN, after_compaction, finished_rows, key, record

BOTH = {"blind": 1.0, "paired": 2.0}


def test_a_row_is_done_once_every_metric_has_a_score_from_any_record():
    first, second = record("a1", blind=1.0), record("a1", run=2, paired=2.0)
    assert finished_rows(["a1"], [first]) == finished_rows(["a2"], [first, second]) == []
    assert finished_rows(["a1", "b1", "a1"], [second, first]) == [("a1", "ok", 1, 2)] * 2


def test_the_newest_record_wins_by_run_and_then_by_time():
    records = [record("a1", 2, 5, blind=3.0), record("a1", 2, 4, blind=4.0), record("a1", 1, 99, **BOTH)]
    assert finished_rows(["a1"], records) == [("a1", "ok", 3, 2)]


def test_a_record_holds_only_under_its_conditions_or_in_its_own_run():
    failed = record("a1", depends="failed max=1", status="too_large", reason="Large.")
    assert finished_rows(["a1"], [failed], ["failed", "max=1", "other"]) == [("a1", "too_large", None, None)]
    assert finished_rows(["a1"], [failed], ["failed"]) == []
    assert finished_rows(["a1"], [failed | {"run": RUN}]) == [("a1", "too_large", None, None)]


def test_other_bytes_under_one_fingerprint_void_what_was_known_of_the_old_ones():
    old = record("a1", master="m", **BOTH)
    assert finished_rows(["a1"], [old, record("a1", 2, content="y", blind=5.0)]) == []
    assert finished_rows(["a1"], [old, record("a1", 2, master="n")]) == []
    assert finished_rows(["a1"], [old, record("a1", 2, master="n", paired=7.0)]) == [("a1", "ok", 1, 7)]
    assert finished_rows(["a1"], [old, record("a1", 2, content=None)]) == [("a1", "ok", 1, 2)]


def test_a_failure_counts_only_where_it_cost_a_score():
    mismatched = record("a1", blind=1.0, status="ok", pair_status="mismatched", pair_reason="Sizes.")
    assert finished_rows(["a1"], [mismatched]) == [("a1", "mismatched", 1, None)]
    assert finished_rows(["a1"], [record("a1", **BOTH), record("a1", 2, status="crashed")]) == [("a1", "ok", 1, 2)]
    assert finished_rows(["a1"], [record("a1", blind=float("nan"), paired=2.0)]) == [("a1", "partial", None, 2)]


def test_compaction_drops_what_no_run_can_use_and_keeps_what_a_wider_one_could():
    kept = [record("a2", 2, **BOTH), record("b1", **BOTH), record("a2", RUN, depends="once", status="missing")]
    dropped = [record("a1", **BOTH), record("a2", 1, **BOTH), record("a2", 3, depends="once", status="missing")]
    left = after_compaction(["a2"], [*dropped, *kept, kept[0]])
    assert sorted((one["key"], one["run"]) for one in left) == [(key("a2"), 2), (key("a2"), RUN), (key("b1"), 1)]


@given(
    st.lists(
        st.fixed_dictionaries(
            {"name": st.sampled_from(["a1", "a2", "b1"]), "depends": st.sampled_from(["", "x=1", "once"])},
            optional={
                "blind": st.floats(0, 9),
                "paired": st.floats(0, 9),
                "status": st.sampled_from(["ok", "damaged"]),
            },
        ),
        max_size=12,
    ),
    st.sampled_from([[], ["x=1"]]),
)
@pytest.mark.slow
def test_compaction_never_changes_the_table(drawn, conditions):
    records = [record(run=min(RUN, 2 + index), checked=index, **fields) for index, fields in enumerate(drawn)]
    names = ["a1", "b1"]
    assert finished_rows(names, after_compaction(names, records), conditions) == finished_rows(
        names, records, conditions
    )
