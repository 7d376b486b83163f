"""The protocol core, without sockets."""

import gc
import json
import math
import time
import weakref
from contextlib import nullcontext

import numpy as np
import pytest
from daemon.harness import Bench, as_records, assert_same, block, started, unbroken, usage
from hypothesis import given, settings
from hypothesis import strategies as st

from quasigrad.estimators.team import programs_for
from quasigrad.services.daemon import pipeline, turns
from quasigrad.services.daemon.messages import Permission
from quasigrad.stream.journal import inputs as journal_inputs

ROWS = usage(300)
HEADER = {"columns": ["usage"]}
NEW_COST = "price * contract + mean((usage - contract)**2)"


def numbered(seq, rows=ROWS[:10], source="meter"):
    return {"op": "records", "source": source, "seq": seq, "records": as_records(rows)}


def test_every_way_of_sending_gives_the_bits_of_the_library():
    bench = Bench(seed=5)
    wide = np.hstack([np.zeros((50, 1)), ROWS[100:150]])
    bench.push(
        *as_records(ROWS[:50]),
        as_records(ROWS[50:100]),
        block({"columns": ["other", "usage"]}, wide),
        *as_records(ROWS[150:200]),
    )
    assert bench.ask({"op": "records", "records": as_records(ROWS[200:250])}) == {"ok": True}
    assert bench.ask({"op": "records"}, block(HEADER, ROWS[250:])) == {"ok": True}
    assert_same(bench.result(), unbroken(ROWS, seed=5) | {"sequence": 300, "revision": 0})


def test_text_is_read_as_the_library_reads_it():
    records = [{"usage": text} for text in ("3.5", " 1e1 ", "NA", "", "1_0", "inf", "7")]
    bench = Bench()
    bench.push(records)
    assert_same(bench.result(), unbroken(np.array([[3.5], [10], *[[math.nan]] * 4, [7]])))


def test_whole_numbers_may_have_a_point_and_optional_fields_may_be_null():
    bench = Bench()
    assert bench.ask(numbered(1.0) | {"request": None}) == {"ok": True, "source": "meter", "seq": 1}
    assert "seq" in bench.ask(numbered(2.5))["error"]
    assert bench.ask({"op": "status", "problem": None})["ok"]


def test_what_has_arrived_is_one_kernel_call(monkeypatch):
    bench, calls = Bench(), []
    monkeypatch.setattr(type(bench.state.optimizer), "learn_many", lambda _, rows: calls.append(len(rows)))
    bench.push(*as_records(ROWS[:12]))
    assert calls == [12]


def test_bad_records_do_not_cost_the_others():
    bench = Bench()
    bad = [{"usage": value} for value in (math.nan, math.inf, 10**400, 1e300, None, "\ud800", [7])] + [
        {},
        7,
        [],
    ]
    assert bench.ask({"op": "records", "records": [*as_records(ROWS[:5]), *bad, *as_records(ROWS[5:9])]})[
        "ok"
    ]
    bench.push(b"{broken", *as_records(ROWS[9:12]), b"7", b"QGR1")
    result, expected = bench.result(), unbroken(ROWS[:12])
    assert (result["x"], result["records"], result["skipped"]) == (expected["x"], 12, 10)
    assert bench.core.figures()["malformed"] == 3


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(10**25), 10**25) | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["price", "contract", "lower", "size", "usage", "?"]), inner, max_size=2
        )
    ),
    max_leaves=5,
)
FIELDS = ["records", "source", "seq", "parameters", "variables", "minimize", "subject_to", "id", "readings"]
REQUESTS = st.builds(
    lambda op, fields: json.dumps({"op": op} | fields).encode(),
    st.sampled_from(["status", "records", "update", "ask", "tell", "step", "Status", "", None, 3, []]),
    st.dictionaries(st.sampled_from([*FIELDS, "count", "key", "request", "?"]), VALUES, max_size=2),
)


@st.composite
def mangled(draw):
    whole = draw(st.sampled_from([json.dumps(numbered(1)).encode(), block(HEADER, ROWS[:3])]))
    at = draw(st.integers(0, len(whole) - 1))
    return whole[:at] + draw(st.binary(max_size=2)) + draw(st.sampled_from([b"", whole[at + 1 :]]))


@pytest.fixture(scope="module")
def warm():
    bench = Bench()
    bench.push(as_records(ROWS[:20]))
    return bench


@settings(derandomize=True, max_examples=400, deadline=None)
@given(REQUESTS | mangled() | st.binary(max_size=20), st.lists(mangled(), max_size=2))
def test_any_request_is_answered_and_a_refused_one_changes_nothing(warm, text, frames):
    before = warm.state.checkpoint(0, 0)
    answer = warm.ask(text, *frames)
    if not answer["ok"]:
        assert answer["code"] in ("invalid", "gap") and answer["error"]
        assert warm.state.checkpoint(0, 0) == before
    assert all(math.isfinite(result["x"]["contract"]) for result in warm.published())


@settings(derandomize=True, max_examples=200, deadline=None)
@given(mangled() | st.binary(max_size=20) | VALUES.map(lambda value: json.dumps([value]).encode()))
def test_any_pushed_message_is_counted_and_moves_nothing_unless_it_is_used(warm, frame):
    before, malformed = warm.result(), warm.core.figures()["malformed"]
    warm.push(frame)
    after = warm.result()
    if warm.core.figures()["malformed"] > malformed:
        assert after == before
    elif after["records"] == before["records"]:
        assert after["x"] == before["x"]
        assert after["skipped"] > before["skipped"] or frame.strip() in (b"[]", block(HEADER, []))


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        ([{"op": "stats"}], "Did you mean 'status'"),
        ([{"op": "update", "parameter": {}}], "Did you mean 'parameters'"),
        ([{"op": "update"}], "give parameters"),
        ([{"op": "update", "variables": {"contract": {"upper": math.nan}}}], "upper"),
        ([{"op": "update", "variables": {"contract": {"lower": math.inf}}}], "no value lies"),
        ([{"op": "update", "parameters": {"price": 2}, "minimize": "mean(usge)"}], "usage"),
        ([{"op": "records", "records": [], "seq": 1}], "both 'source' and 'seq'"),
        ([{"op": "records", "records": [], "source": "a", "seq": True}], "seq"),
        ([{"op": "records"}], "either 'records'"),
        ([{"op": "records"}, block({"columns": ["Usage"]}, [1])], "Did you mean 'Usage'"),
        ([{"op": "status"}, b"more"], "2 frames"),
        ([{"op": "status", "key": "a"}], "fleet"),
        ([{"op": "ask"}], "measured"),
        ([{"op": "solve", "method": "morison-a"}], "Did you mean 'morrison-a'"),
        ([{"op": "update", "parameters": {"price": 2}, "minimize": "\ud800"}], "minimize"),
        ([{"op": "step"}], "data"),
        ([b"[" * 100_000], "nested"),
        ([b" " * (2**24 + 1)], "limit"),
    ],
)
def test_a_wrong_request_is_explained(frames, message):
    bench = Bench()
    before = bench.result()
    answer = bench.ask(*frames)
    assert answer["code"] == "invalid" and message in answer["error"]
    assert bench.result() == before


def test_an_envelope_and_a_request_id_come_back_even_with_an_error():
    bench = Bench()
    bench.core.receive_request(b"peer", [b"hop", b"", b'{"op": "nope", "request": "r1"}'], set(Permission))
    ((*envelope, text),) = bench.core.take_answers()
    assert envelope == [b"peer", b"hop", b""] and json.loads(text)["request"] == "r1"


def test_requests_without_ids_are_answered_in_order():
    bench = Bench()
    for message in (numbered(1), {"op": "status"}, b"?", numbered(2), {"op": "status", "request": 1}):
        bench.submit(message)
    early, first, status, wrong, second = bench.settle()
    assert (early["result"]["records"], status["result"]["records"]) == (0, 10)
    assert (first["seq"], wrong["ok"], second["seq"]) == (1, False, 2)


@pytest.mark.parametrize("durable", [False, True])
def test_requests_without_ids_wait_for_their_own_update_only(durable, tmp_path):
    with started(tmp_path) if durable else nullcontext(Bench()) as bench:
        bench.workers.compiler.held = True
        first, second = {"parameters": {"price": 3}}, {"variables": {"contract": {"upper": 9}}}
        updates = [{"op": "update"} | changes for changes in ({}, first, {"minimize": "("}, second)]
        for message in (numbered(1), *updates[:3], numbered(2, ROWS), b"?", updates[3], {"op": "status"}):
            bench.submit(message)
        assert [answer["ok"] for answer in bench.settle()] == [True, False]
        assert bench.ask({"op": "status"}, peer=b"other")["result"]["records"] == 10
        assert bench.result()["revision"] == 0
        bench.workers.compiler.release()
        answers = bench.settle()
        assert [answer["ok"] for answer in answers] == [True, False, True, False, True, True]
        assert_same(answers[-1]["result"], unbroken(ROWS[:10], first, ROWS, second))


def test_requests_held_behind_an_update_are_limited_and_all_answered_on_stopping(monkeypatch):
    monkeypatch.setattr(turns, "QUEUE_INPUTS", 1)
    bench = Bench()
    bench.workers.compiler.held = True
    for message in ({"op": "update", "parameters": {"price": 3}}, *map(numbered, range(1, 6))):
        bench.submit(message)
    assert [(answer["code"], answer["seq"]) for answer in bench.settle()] == [("busy", 5)]
    bench.core.stop_requests()
    assert not bench.core.close(bench.now)
    assert [answer["code"] for answer in bench.settle()] == ["stopping"] * 5
    assert bench.core.close(bench.now)


def test_a_repeat_is_acknowledged_once_more_and_a_gap_is_refused():
    bench = Bench()
    answers = [bench.ask(numbered(seq)) for seq in (2, 1, 1, 3, 2, 1)]
    assert [answer.get("next_seq") for answer in answers] == [1, None, None, 2, None, None]
    assert [answer.get("duplicate") for answer in answers] == [None, None, True, None, None, True]
    assert bench.ask(numbered(1, source="another")) == {"ok": True, "source": "another", "seq": 1}
    assert bench.result()["records"] == 30


def test_a_full_table_of_sources_gives_up_only_one_that_is_long_silent(monkeypatch):
    monkeypatch.setattr(journal_inputs, "MOST_SOURCES", 2)
    bench = Bench()
    assert all(bench.ask(numbered(seq, source=name))["ok"] for name, seq in (("a", 1), ("b", 1), ("a", 2)))
    assert bench.ask(numbered(1, source="c"))["code"] == "busy"
    monkeypatch.setattr(journal_inputs, "SOURCE_KEPT_SECONDS", -math.inf)
    assert bench.ask(numbered(1, source="c"))["ok"]
    assert bench.ask(numbered(2, source="a"))["duplicate"]
    assert bench.ask(numbered(2, source="b"))["code"] == "gap"


def test_a_slow_problem_fills_the_queue_sooner(monkeypatch):
    bench = Bench()
    monkeypatch.setattr(
        type(bench.state.optimizer), "learn_many", lambda _, rows: time.sleep(0.01 * len(rows))
    )
    bench.push(as_records(ROWS[:2]))
    assert not bench.core.is_full
    bench.submit(numbered(1, ROWS))
    assert bench.core.is_full


def test_an_overfull_queue_refuses_inputs_but_answers_status(monkeypatch):
    monkeypatch.setattr(pipeline, "QUEUE_INPUTS", 2)
    bench = Bench()
    for seq in range(1, 11):
        bench.submit(numbered(seq) | {"request": seq})
    bench.submit({"op": "status"}, peer=b"operator")
    assert bench.core.is_full
    early = [json.loads(frames[-1]) for frames in bench.core.take_answers()]
    assert [answer.get("code") for answer in early] == ["busy", "busy", None]
    assert [answer["seq"] for answer in bench.settle()] == list(range(1, 9))


@pytest.mark.parametrize(
    ("permission", "allowed"),
    [
        (Permission.READ, {"status"}),
        (Permission.FEED, {"status", "records"}),
        (Permission.UPDATE, {"status", "update"}),
    ],
)
def test_feeding_and_changing_are_separate_permissions(permission, allowed):
    bench = Bench()
    for request in ({"op": "status"}, numbered(1), {"op": "update", "parameters": {"price": 2}}):
        answer = bench.ask(request, permissions={Permission.READ, permission})
        assert answer.get("code") == (None if request["op"] in allowed else "denied")


def test_a_slow_update_stops_neither_records_nor_status_and_later_ones_build_on_it():
    bench = Bench()
    bench.workers.compiler.held = True
    updates = [{"minimize": NEW_COST}, {"minimize": "broken("}, {"parameters": {"price": 3}}]
    for changes in updates:
        bench.submit({"op": "update"} | changes, peer=b"operator")
    assert bench.ask({"op": "records", "records": as_records(ROWS[:100])})["ok"]
    assert (bench.result()["records"], bench.result()["revision"]) == (100, 0)
    bench.workers.compiler.release()
    assert [answer.get("revision") for answer in bench.settle()] == [1, None, 2]
    bench.push(as_records(ROWS[100:]))
    assert_same(bench.result(), unbroken(ROWS[:100], updates[0], updates[2], ROWS[100:]))


def test_the_very_next_publication_obeys_a_tightened_bound():
    bench = Bench()
    bench.push(as_records(ROWS))
    assert bench.published()[-1]["x"]["contract"] > 50
    bench.core.publisher.welcome(b"")
    assert bench.ask({"op": "update", "variables": {"contract": {"upper": 20}}})["revision"] == 1
    bench.published()
    bench.settle(seconds=2)
    assert [(result["revision"], result["x"]["contract"] <= 20) for result in bench.published()] == [
        (1, True)
    ]


def test_heartbeats_and_welcomes_repeat_a_result_with_a_new_time_only():
    bench = Bench(heartbeat=5.0)
    bench.push({"usage": 3})
    changed = bench.published()[-1]
    bench.core.publisher.welcome(b"event")
    bench.settle(seconds=4)
    assert bench.published() == []
    bench.settle(seconds=1)
    bench.core.publisher.welcome(b"iter")
    bench.settle()
    repeats = bench.published()
    assert [repeat | {"time": 0} for repeat in repeats] == [changed | {"time": 0}] * 2
    assert changed["sequence"] == 1 and changed["record_time"] <= changed["time"] < repeats[0]["time"]


def test_a_fault_of_the_daemons_own_costs_one_request(monkeypatch):
    bench = Bench()
    with monkeypatch.context() as patch:
        patch.setattr(type(bench.state.optimizer), "learn_many", lambda *_: 1 / 0)
        assert bench.ask(numbered(1))["code"] == "internal"
    assert bench.ask(numbered(1))["ok"] and bench.result()["records"] == 10


def test_an_old_formulas_code_is_freed_without_the_garbage_collector():
    bench = Bench()
    cost = bench.state.optimizer.problem.formula
    gc.collect()
    gc.disable()
    try:
        assert bench.ask({"op": "update", "minimize": NEW_COST + " + contract * contract"})["ok"]
        code = weakref.ref(programs_for(bench.state.optimizer.problem)[0].library)
        bench.push(as_records(ROWS))
        assert bench.ask({"op": "update", "minimize": cost})["ok"]
        assert code() is None
    finally:
        gc.enable()
