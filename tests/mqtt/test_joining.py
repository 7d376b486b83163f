"""The bridge's rules, with no broker and the clock in the test's hands."""

import json
import math

import pytest

from quasigrad.problem.errors import QuasigradError
from quasigrad.problem.model import Problem
from quasigrad.problem.schema import validate
from quasigrad.services.mqtt.join import Joiner
from quasigrad.services.mqtt.readings import MOST_PAYLOAD_BYTES, Decoder, Reading
from quasigrad.services.mqtt.receipts import MOST_HELD_BACK, Arrival, Receipts
from quasigrad.services.mqtt.rows import Rows
from quasigrad.services.mqtt.settings import PassingSettings, Settings, load_settings

URL = "mqtt://127.0.0.1:1"  # never dialled


def settings_of(columns, **more):
    return validate(Settings, {"broker": URL, "columns": columns} | more, "bridge.toml")


def records(columns, messages, by=None, retained=(), **more):
    """Each message is a time, a topic and a payload. Those in `retained` come first."""
    settings = settings_of(columns, **more)
    decoder, joiner, made = Decoder(settings, by), Joiner(settings, by), []
    for at, (now, topic, payload) in enumerate([*retained, *messages]):
        if readings := decoder.readings(topic, payload.encode(), at < len(retained), now):
            made.append(joiner.add(readings, now))
    return [record for record in made if record]


@pytest.mark.parametrize(
    ("payload", "value"),
    [
        ("3.5", 3.5),
        (" -1e3\r\n", -1000),
        ("+.5\0", 0.5),
        ("007", 7),
        ('"3.5"', 3.5),
        ("ON", 1),
        ("false", 0),
        ('{"a": 2, "b": 9}', 2),
        ('{"a": "2.5"}', 2.5),
        *((text, math.nan) for text in ("1,5", "12 kW", "1_0", "NaN", '{"a": null}', "[1]", "[" * 999)),
    ],
)
def test_a_payload_is_read_or_marked_missing_and_never_guessed(payload, value):
    assert records({"a": "t"}, [(0, "t", payload)]) == [{"a": pytest.approx(value, nan_ok=True)}]


@pytest.mark.parametrize("payload", ["", '{"other": 1}', "1" + " " * MOST_PAYLOAD_BYTES], ids=range(3))
def test_an_unrelated_message_makes_no_record(payload):
    assert records({"a": "t"}, [(0, "t", payload)]) == []


def test_one_json_message_can_hold_a_whole_record():
    columns = {"a": {"topic": "t", "field": "air.values.1"}, "b.c": "t"}
    messages = [(0, "t", '{"b.c": 1}'), (1, "t", '{"air": {"values": [4, 5]}, "b": {"c": 6}}'), (2, "t", "7")]
    assert records(columns, messages) == [{"a": 5, "b.c": 6}]


def test_each_reading_is_used_once_and_only_while_fresh():
    messages = [(0, "b", "0"), (10, "a", "1"), (11, "b", "1"), (12, "a", "2"), (13, "a", "3"), (18, "b", "3")]
    assert records({"a": "a", "b": "b"}, messages, max_age=5) == [{"a": 1, "b": 1}, {"a": 3, "b": 3}]


def test_a_held_reading_is_reused_until_it_is_stale():
    columns = {"a": "a", "price": {"topic": "p", "hold": True, "max_age": 60}}
    messages = [(0, "a", "1"), (1, "p", "9"), (30, "a", "2"), (31, "p", "8"), (90, "a", "3"), (92, "a", "4")]
    made = records(columns, messages, max_age=5)
    assert [(record["a"], record["price"]) for record in made] == [(1, 9), (2, 9), (3, 8)]


@pytest.mark.parametrize(("age", "made"), [(1e9, []), (math.inf, [{"a": 2, "price": 9}])])
def test_a_retained_message_counts_only_where_age_does_not(age, made):
    columns = {"a": "a", "price": {"topic": "p", "hold": True}}
    assert records(columns, [(1, "a", "2")], retained=[(0, "p", "9"), (0, "a", "1")], max_age=age) == made


def test_devices_are_joined_apart_and_share_a_held_column():
    columns = {"a": "s/+/a", "b": "s/+/b", "price": {"topic": "p", "hold": True}}
    messages = [(0, "p", "9"), (0, "s/x/a", "1"), (0, "s/y/a", "2"), (0, "s/y/b", "3"), (0, "s/x/b", "4")]
    assert records(columns, messages, by="id", max_age=5) == [
        {"id": "y", "a": 2, "b": 3, "price": 9},
        {"id": "x", "a": 1, "b": 4, "price": 9},
    ]


def test_a_key_may_come_in_the_payload():
    messages = [(0, "t", '{"id": 7, "a": 1}'), (0, "t", '{"a": 2}')]
    assert records({"a": "t"}, messages, by="id") == [{"id": "7", "a": 1}]


def test_the_bridge_does_not_feed_on_its_own_output():
    messages = [(0, f"quasigrad/{level}", '{"records": 5}') for level in ("iterate", "status", "meter")]
    assert records({"records": "quasigrad/+"}, messages) == [{"records": 5}]


def arrival(id, waiting=False, resent=False, fingerprint=0, session=1):
    return Arrival([Reading("a", 1.0, None, 10.0, waiting)], 0.0, id, 1, session, resent, fingerprint)


def test_acknowledgements_keep_their_order_and_wait_for_partners():
    receipts = Receipts()
    for id, waiting in enumerate([True, False, True, True]):
        receipts.admit(arrival(id, waiting))
    assert [due.id for due in receipts.due(now=0)] == [0, 1]
    for id in range(4, 3 + MOST_HELD_BACK):
        receipts.admit(arrival(id, waiting=True))
    assert [due.id for due in receipts.due(now=0)] == [2]
    assert len(list(receipts.due(now=11))) == MOST_HELD_BACK


def test_only_a_resent_copy_is_a_repeat():
    receipts = Receipts()
    assert receipts.admit(arrival(1)) and receipts.admit(arrival(1))
    assert not receipts.admit(arrival(1, resent=True))
    assert receipts.admit(arrival(1, resent=True, session=2))
    assert receipts.admit(arrival(1, resent=True, fingerprint=5))


@pytest.mark.parametrize(
    ("columns", "more", "message"),
    [
        ({"a": "a", "b": "b"}, {}, "columns.a: say for how many seconds"),
        ({"a": "a/#"}, {}, "columns.a.topic: .*no #"),
        ({"a": "+/+"}, {}, "one level"),
        ({"a": "a+"}, {}, "one level"),
        ({"a": {"topic": "a", "feild": "x"}}, {}, "Did you mean 'field'"),
        ({"a": {"topic": "a", "hold": True}}, {"max_age": 1}, "none would ever start"),
        ({"a": "x/+", "b": "+/y"}, {"max_age": 1}, "could match both"),
        ({"a": "x/+", "b": "y"}, {"max_age": 1}, "columns.b: .*needs hold"),
        ({"a": "quasigrad/iterate/+"}, {}, "itself publishes"),
        ({"a": "a"}, {"max_age": math.nan}, "max_age"),
        ({"a": "a"}, {"publish": "out/#"}, "publish: .*without wildcards"),
        ({"a": "a"}, {"broker": "127.0.0.1:1"}, "broker: expected"),
        ({"a": "a"}, {"broker": "mqtt://127.0.0.1:99999"}, "broker: Port out of range"),
        ({"a": "a"}, {"broker": "mqtt://me:hush@127.0.0.1:1"}, "^(?!.*hush).*credentials do not go"),
        ({"a": "a"}, {"ca_file": "ca.pem"}, "must begin with mqtts"),
    ],
)
def test_a_wrong_file_gets_the_place_and_the_cause(columns, more, message):
    with pytest.raises(QuasigradError, match=message):
        settings_of(columns, **more)


def test_a_password_in_the_file_is_refused_and_not_shown(tmp_path):
    (tmp_path / "bridge.toml").write_text(f'broker = "{URL}"\npassword = "hush"\n')
    with pytest.raises(QuasigradError, match=r"^(?!.*hush).*QUASIGRAD_MQTT_PASSWORD"):
        load_settings(tmp_path / "bridge.toml")


def sent(problem, columns, messages, **more):
    """What the daemon gets for a backlog, in which every topic and payload arrives at one moment."""
    content = {"minimize": "mean((x - a - b)**2)", "variables": {"x": {}}, "data": {"a": "a", "b": "b"}}
    problem = Problem(content | problem)
    settings, by = (
        validate(PassingSettings, {"broker": URL, "columns": columns} | more, ""),
        problem.spec.stream.by,
    )
    rows = Rows(settings, problem.readings, by)
    decoder = Decoder(settings, by, problem.readings, rows.stamps.fields)
    decoded = [decoder.readings(topic, json.dumps(payload).encode(), False, 0) for topic, payload in messages]
    rows.stamps.read(decoded)
    return [row for readings in decoded for row in rows.add(readings, 0)]


def rounds(count, skew=0.0):
    """Two sensors that report each round's number, b a little later by its own clock."""
    return [
        (name, {name: round_, "ts": 1_700_000_000 + round_ + skew * (name == "b")})
        for round_ in range(count)
        for name in "ab"
    ]


@pytest.mark.parametrize("stream", [{}, {"time": "ts"}])
@pytest.mark.parametrize(("max_age", "skew"), [(0.5, 0.1), (600, 0.0), (600, 0.1)])
@pytest.mark.parametrize("lost", [20, 21])
def test_a_lost_message_in_a_backlog_costs_one_record(stream, max_age, skew, lost):
    messages = rounds(100, skew)
    del messages[lost]
    rows = sent({"stream": stream}, {"a": "a", "b": "b"}, messages, max_age=max_age)
    assert [(row["a"], row["b"]) for row in rows] == [(at, at) for at in range(100) if at != 10]


def test_clocks_that_never_agree_are_not_used_unless_the_problem_names_them():
    messages, columns = rounds(5, skew=3600), {"a": "a", "b": "b"}
    assert len(sent({}, columns, messages, max_age=5)) == 5
    assert sent({"stream": {"time": "ts"}}, columns, messages, max_age=5) == []


def test_a_problem_that_gathers_readings_gets_each_as_it_comes():
    problem = {"data": {"a": "a", "b": {"column": "b", "levels": ["low", "high"]}}}
    messages = [("a", {"a": 1, "at": 5}), ("b", {"b": "high", "at": 6})]
    columns = {"a": "a", "b": "b", "t": {"topic": "a", "field": "at"}}
    rows = sent(problem | {"stream": {"time": "t", "every": "1min"}}, columns, messages)
    assert rows == [{"a": 1, "t": 5}, {"b": "high", "t": 6}]
    rows = sent(problem | {"stream": {"time": "t", "tag": "name", "value": "v"}}, columns, messages)
    assert rows == [{"t": 5, "name": "a", "v": 1}, {"t": 6, "name": "b", "v": "high"}]


def test_a_reading_that_all_devices_share_goes_with_each_of_their_own():
    columns = {"a": "pumps/+/a", "b": {"topic": "price", "hold": True, "max_age": 60}}
    messages = [("pumps/p/a", 1), ("price", 7), ("pumps/q/a", 2)]
    rows = sent({"stream": {"by": "pump", "every": "1min"}}, columns, messages)
    assert rows == [{"a": 1, "pump": "p"}, {"a": 2, "b": 7, "pump": "q"}]
