"""`track = true`, and memories that are durations."""

import numpy as np
import pytest
from auto.rig import LOSSES, fed, followed, guesses, linear
from core.streams import reserve

from quasigrad import Optimizer, ProblemError

TRACK = {"track": True}


def rows_for(loss, weights, rng):
    a = rng.normal(size=weights.shape)
    y = np.sum(a * weights, axis=1) + rng.logistic(size=len(a))
    return np.column_stack([y > 0 if loss in ("logistic", "hinge") else y, a])


@pytest.mark.parametrize("loss", LOSSES)
def test_on_a_steady_stream_tracking_pays_as_the_default_does(loss):
    rows = rows_for(loss, np.tile([2, -1, 0.5, 0], (3000, 1)), np.random.default_rng(0))
    tracking = fed(linear(loss, stream=TRACK), rows)
    assert tracking.paid() < 1.02 * fed(linear(loss), rows).paid()
    assert tracking.result().memory > 500


@pytest.mark.parametrize("loss", ["squared", "absolute", "logistic"])
def test_the_memory_shortens_at_a_shift_and_recovers_sooner_than_drift(loss):
    weights = np.repeat([[3, -2, 1, 0], [-3, 2, 1, 2]], [2000, 2500], axis=0)
    rows, paid = rows_for(loss, weights, np.random.default_rng(0)), []
    for stream in ({"drift": True}, TRACK):
        optimizer = fed(linear(loss, stream=stream), rows[:2000])
        before = optimizer.paid()
        optimizer.learn_many(rows[2000:2080])
        short = optimizer.result().memory
        optimizer.learn_many(rows[2080:2200])
        paid.append(2200 * optimizer.paid() - 2000 * before)
    optimizer.learn_many(rows[2200:])
    assert paid[1] < paid[0] and short < 100 < optimizer.result().memory


def test_tracking_beats_every_fixed_half_life_where_the_pace_of_drift_changes():
    rng = np.random.default_rng(0)
    pace = np.repeat([0, 0.2, 0], 1500)[:, None]
    rows = rows_for("squared", np.cumsum(pace * rng.normal(size=(4500, 4)), axis=0), rng)
    fixed = [fed(linear("squared", stream={"half_life": life}), rows).paid() for life in (5, 15, 50, 500)]
    optimizer, path = followed(linear("squared", stream=TRACK), rows)
    assert optimizer.paid() == pytest.approx(np.mean((rows[:, 0] - guesses(rows, path)) ** 2))
    assert optimizer.paid() < min(fixed)


LIMITS = {
    "mean(max(0, flow - capacity)) <= 0.05": lambda gap: np.maximum(gap, 0).mean() / 0.05,
    "cvar(flow - capacity, 0.9) <= 0.5": lambda gap: np.sort(gap)[-len(gap) // 10 :].mean() / 0.5,
}


@pytest.mark.parametrize("limit", LIMITS)
def test_a_limit_holds_on_the_realised_path_of_a_drifting_stream(limit):
    rng = np.random.default_rng(0)
    flow = np.cumsum(rng.normal(0.005, 0.1, 4000)) + rng.normal(size=4000) * np.linspace(0.5, 1.5, 4000)
    problem = reserve(minimize="capacity", subject_to=[limit])
    optimizer, path = followed(problem | {"stream": TRACK}, flow)
    share, result = LIMITS[limit](flow - path[:, 0]), optimizer.result()
    assert 0.85 < share < 1.08
    assert result.constraints[0]["realised"] == pytest.approx(share * float(limit.split()[-1]), rel=0.01)
    assert (result.status, result.warnings) == ("running", [])


def test_a_limit_that_cannot_be_held_is_reported():
    limit, flow = next(iter(LIMITS)), np.random.default_rng(0).normal(3, 1, (600, 1))
    problem = reserve(
        minimize="capacity", subject_to=[limit], variables={"capacity": {"upper": 3}}, stream=TRACK
    )
    result = fed(problem, flow).result()
    assert f"The limit {limit!r} has not been held" in result.warnings[-1]
    assert result.x["capacity"] == pytest.approx(3, abs=0.2) and result.constraints[0]["realised"] > 0.35


def test_any_batching_saves_and_an_update_give_the_same_bits():
    rng = np.random.default_rng(0)
    flow = np.cumsum(rng.normal(size=(700, 1)), axis=0)
    problem = reserve(subject_to=["cvar(flow - capacity, 0.9) <= 0.5"], stream=TRACK)
    whole, pieces = fed(problem, flow[:300]), Optimizer(problem)
    whole.update(parameters={"shortfall": 2})
    whole.learn_many(flow[300:])
    for part in np.split(flow, np.unique([300, *rng.integers(1, 700, 15)])):
        pieces.learn_many(part)
        pieces.interval()
        pieces = Optimizer.restore(pieces.snapshot())
        if pieces.result().records == 300:
            pieces.update(parameters={"shortfall": 2})
    assert (pieces.result(), pieces.paid()) == (whole.result(), whole.paid())


def test_an_optimum_cannot_be_tracked():
    with pytest.raises(ProblemError, match="window or a half_life"):
        Optimizer(reserve(minimize="capacity - optimum(mean(abs(flow - capacity)))", stream=TRACK))


@pytest.mark.parametrize("method", [{}, {"name": "gradient", "step": "0.5 / k**0.6"}])
@pytest.mark.parametrize("key", ["window", "half_life"])
def test_a_memory_in_seconds_weighs_records_by_their_times(key, method):
    rng = np.random.default_rng(0)
    times = 1.7e9 + np.cumsum(rng.choice([1, 10, 60, 90_000], 1500, p=[0.6, 0.3, 0.098, 0.002]))
    flow = rng.normal(size=1500) + np.linspace(0, 5, 1500)
    problem = reserve(
        minimize="mean((flow - capacity)**2)", stream={"time": "at", key: "10min"}, method=method
    )
    optimizer = Optimizer(problem)
    for end in range(100, 1501, 100):
        optimizer.learn_many({"at": times[end - 100 : end], "flow": flow[end - 100 : end]})
        optimizer = Optimizer.restore(optimizer.snapshot())
        ages, result = times[end - 1] - times[:end], optimizer.result()
        weights = 1.0 * (ages < 600) if key == "window" else 0.5 ** (ages / 600)
        errors = flow[:end] - result.x["capacity"]
        assert result.objective == pytest.approx(np.average(errors**2, weights=weights), rel=1e-3)
        assert abs(np.average(errors, weights=weights)) < (0.5 if method else 0.02)
    assert fed(problem, {"at": times, "flow": flow}).result() == result


def test_a_share_is_held_and_counted_exactly_on_the_realised_path():
    rng = np.random.default_rng(0)
    flow = np.cumsum(rng.normal(0.005, 0.1, 800)) + rng.normal(size=800)
    problem = reserve(minimize="capacity", subject_to=["share(flow > capacity) <= 0.1"], stream=TRACK)
    optimizer, path = followed(problem, flow)
    assert optimizer.result().constraints[0]["realised"] == pytest.approx(np.mean(flow > path[:, 0]))
    assert 0.07 < np.mean(flow > path[:, 0]) < 0.11 and np.abs(flow - path[:, 0]).max() < 8
