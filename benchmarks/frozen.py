"""`solve` and the streaming optimizer beside CVXPY on synthetic logs, and the frozen methods side by side.

    python benchmarks/frozen.py [solve] [stream] [methods] [FOLDER]

With a FOLDER, the methods are compared on its problem files. Its expected.json maps each file's stem to
{"cost": the least cost}. Times are CPU seconds, and CVXPY's include building its problem.
"""

import json
import statistics
import sys
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import quasigrad
from quasigrad.penalties.frozen.names import METHOD_NAMES

WEIGHTS = 10
SOLVE_RECORDS = 10_000
STREAM_RECORDS = 1_000_000
CVXPY_SECONDS = 20
TAIL_LEVEL, TAIL_LIMIT = 0.95, 1.5
COLUMNS = [f"x{at}" for at in range(WEIGHTS)]

# Each has its cost, its constraints, and the same for CVXPY as a function of the residuals and the weights.
CASES = {
    "absolute error": ("mean(abs({r}))", [], lambda r, w: (cp.mean(cp.abs(r)), [])),
    "squares in an L1 ball": (
        "mean(({r})**2)",
        ["sum(abs(w)) <= 2"],
        lambda r, w: (cp.sum_squares(r) / r.size, [cp.norm1(w) <= 2]),
    ),
    "softplus loss": (
        "mean(softplus({r}) - ({r}) / 2)",
        [],
        lambda r, w: (cp.mean(cp.logistic(r) - r / 2), []),
    ),
    "cvar constraint": (
        "mean(abs({r}))",
        [f"cvar({{r}}, {TAIL_LEVEL}) <= {TAIL_LIMIT}"],
        lambda r, w: (cp.mean(cp.abs(r)), [cp.cvar(r, TAIL_LEVEL) <= TAIL_LIMIT]),
    ),
}


def synthetic_log(count):
    rng = np.random.default_rng(0)
    weights = rng.uniform(-1, 1, WEIGHTS)
    x = rng.normal(size=(count, WEIGHTS))
    return np.column_stack([x @ weights + rng.laplace(size=count), x])


def problem_of(case):
    cost, constraints, _ = CASES[case]
    residual = "y - dot(w, x) - bias"
    return {
        "minimize": cost.format(r=residual),
        "subject_to": [constraint.format(r=residual) for constraint in constraints],
        "variables": {"w": {"size": WEIGHTS}, "bias": {}},
        "data": {"y": "y", "x": COLUMNS},
    }


def timed(work, *arguments, **keywords):
    began = time.process_time()
    return work(*arguments, **keywords), time.process_time() - began


def with_cvxpy(case, rows):
    w = cp.Variable(WEIGHTS)
    cost, constraints = CASES[case][2](rows[:, 0] - rows[:, 1:] @ w - cp.Variable(), w)
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")


def compare_solves():
    rows = synthetic_log(SOLVE_RECORDS)
    quasigrad.solve(problem_of("absolute error"), data=rows[:50])  # imports
    print(f"solve beside CVXPY with Clarabel: {SOLVE_RECORDS:,} records, {WEIGHTS + 1} variables")
    for case in CASES:
        ours, seconds = timed(quasigrad.solve, problem_of(case), data=rows)
        optimum, their_seconds = timed(with_cvxpy, case, rows)
        print(
            f"  {case:22} {seconds:5.2f} s, CVXPY {their_seconds:5.2f} s: "
            f"{their_seconds / seconds:5.1f} times as fast; {ours.status}, "
            f"costs differ by {abs(ours.objective / optimum - 1):.0e}"
        )


def is_near(x, rows, optimum):
    """Within 1% of the optimum of all the records, in the cost and in the limit."""
    residuals = rows[:, 0] - rows[:, 1:] @ x["w"] - x["bias"]
    first = round(TAIL_LEVEL * len(rows))
    tail = np.partition(residuals, first)[first:].mean()
    return np.abs(residuals).mean() <= 1.01 * optimum and tail <= 1.01 * TAIL_LIMIT


def cvxpy_seconds(case, rows):
    """The time on all the rows, and how it was had: from doubling sizes until one takes too long."""
    count, times = 10_000, []
    while len(times) < 2 or (times[-1] < CVXPY_SECONDS / 2 and 2 * count <= len(rows)):
        count *= 2 if times else 1
        times.append(timed(with_cvxpy, case, rows[:count])[1])
    how = f"extrapolated in proportion from {times[-1]:.1f} s at {count:,} records"
    return times[-1] * len(
        rows
    ) / count, f"{how}; the last doubling took {times[-1] / times[-2]:.1f} times as long"


def compare_stream():
    case, rows = "cvar constraint", synthetic_log(STREAM_RECORDS)
    solution, solve_seconds = timed(quasigrad.solve, problem_of(case), data=rows)
    quasigrad.Optimizer(problem_of(case)).learn_many(rows[:100])  # compiles
    optimizer, seconds = timed(quasigrad.Optimizer, problem_of(case))
    done, reached = 0, None
    while done < len(rows):
        batch = rows[done : done + max(1_000, done // 4)]
        seconds += timed(optimizer.learn_many, batch)[1]
        result, reading = timed(optimizer.result)
        done, seconds = done + len(batch), seconds + reading
        reached = (reached or (seconds, done)) if is_near(result.x, rows, solution.objective) else None
    theirs, how = cvxpy_seconds(case, rows)
    print(f"time to within 1% of the optimum: {len(rows):,} records, a cvar constraint")
    print(f"  CVXPY {theirs:.0f} s ({how})")
    if reached:
        print(
            f"  Optimizer within 1%, and staying so, after {reached[1]:,} records: "
            f"{reached[0]:.2f} s, {theirs / reached[0]:,.0f} times as fast"
        )
    ending = "within 1%" if reached else "NOT within 1%"
    print(
        f"  Optimizer through every record, {ending}: {seconds:.2f} s, {theirs / seconds:,.0f} times as fast"
    )
    print(f"  solve, {solution.status}: {solve_seconds:.1f} s, {theirs / solve_seconds:,.0f} times as fast")


def closed_form_cases():
    """Linear costs over balls of even powers, whose optima Hölder's inequality gives."""
    rng = np.random.default_rng(0)
    for size in (2, 5, 20):
        for power in (2, 4, 6):
            costs, dual = rng.normal(size=size), power / (power - 1)
            content = {"minimize": "dot(c, v)", "subject_to": [f"sum(v**{power}) <= 1"]}
            content |= {"variables": {"v": {"size": size, "start": 1}}, "parameters": {"c": costs}}
            yield content, -np.linalg.norm(costs, dual)


def folder_cases(folder):
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        yield folder / f"{name}.toml", case["cost"]


def evaluations_to_reach(solution, optimum):
    """Until a round before the polish first has the cost within 1e-4 and the violation within 1e-5."""
    for row in solution.rounds:
        known = row["method"] != "polish" and None not in (row["objective"], row["violation"])
        if known and row["objective"] - optimum <= 1e-4 * max(1, abs(optimum)) and row["violation"] <= 1e-5:
            return row["evaluations"]
    return None


def compare_methods(cases):
    cases = list(cases)
    print(
        f"methods on {len(cases)} problems: solved, solved before the polish, median evaluations to get there"
    )
    for method in METHOD_NAMES:
        if method == "adaptive-gradient":
            continue  # it would take longer than all the others together
        solved, counts = 0, []
        for problem, optimum in cases:
            solution = quasigrad.solve(problem, method, budget=20_000)
            close = solution.objective is not None and solution.objective - optimum <= 1e-5 * max(
                1, abs(optimum)
            )
            solved += close and solution.violation <= 1e-6
            counts += filter(None, [evaluations_to_reach(solution, optimum)])
        print(f"  {method:18} {solved:3} {len(counts):3} {statistics.median(counts or [0]):6.0f}", flush=True)


def main(words):
    folders = [Path(word) for word in words if word not in ("solve", "stream", "methods")]
    with threadpool_limits(1):
        if not words or "solve" in words:
            compare_solves()
        if not words or "stream" in words:
            compare_stream()
        if not words or "methods" in words or folders:
            compare_methods(folder_cases(folders[0]) if folders else closed_form_cases())


if __name__ == "__main__":
    main(sys.argv[1:])
