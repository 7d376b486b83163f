"""The Python side of `auto`."""

from typing import Self

import numpy as np

from quasigrad.estimators.auto import state
from quasigrad.estimators.auto.program import AutoProgram
from quasigrad.estimators.core import RUNNING
from quasigrad.estimators.descent import Descent, prefixed, split, under, zeros
from quasigrad.estimators.memory import Memory
from quasigrad.problem import graph
from quasigrad.problem.native.library import Entry
from quasigrad.problem.native.struct import Arrays, Floats, Struct

_ADVANCE = Entry("quasigrad.estimators.auto.kernel", "advance")
# Past about this many products, factorising the active rows costs more than sweeping over them.
_MOST_ACTIVE_SET_WORK = 100_000_000
_RECORDS_PER_VARIABLE = 10
_SAVED = (
    *("widths", "totals", "fresh", "unpaid", "unpaid_records", "prices", "merit_weights", "row_scales"),
    *("dispersions", "built_factor", "silent", "last_settled", "rounding", "penalty", "cost_scale"),
    *("cost_spread", "metric_scale", "metric_spread", "least_scale", "refreshed_cost", "stuck_gain"),
    *("credit", "credited", "next_check", "next_thorough", "next_metric", "unfinished", "fresh_metric"),
    *("stuck_opinion", "progress", "sensitivity", "distances", "appraised", "sign_scales", "nearness"),
    *("widest_distance", "has_rare_term", "centres", "precisions", "upset_at"),
)
_SAVED_SUBPROBLEM = ("normals", "multipliers", "cap", "slop")
_SAVED_POINT = ("x", "sums", "rows")


def _subproblem(size: int, constraints: int) -> state.Subproblem:
    count = size + constraints
    most_active = min(size, max(16, _MOST_ACTIVE_SET_WORK // (size * count)))
    return state.Subproblem(
        size=size,
        count=count,
        most_active=most_active,
        normals=np.zeros((count, size)),
        cap=np.full(count, np.inf),
        members=np.zeros(most_active + 1, np.int64),
        settled=np.zeros(count, np.int64),
        basis=np.zeros((most_active + 1, size)),
        triangle=np.zeros((most_active + 1, most_active + 1)),
        **zeros(count, "low", "high", "slop", "multipliers", "lengths", "floors", "ceilings"),
        **zeros(size, "gradient", "u", "step", "residual", "shares"),
    )


class AutoDescent(Descent[AutoProgram]):
    def __init__(self, program: AutoProgram, memory: Memory) -> None:
        super().__init__(program, memory)
        _ADVANCE.address  # noqa: B018 - compile now, not at the first record
        size, constraints, sums = program.size, self.core.constraints, program.sums_length
        rows = (1 + constraints) * (1 + size + program.averages)
        here, trial = (
            state.Point(x=np.zeros(size), sums=np.zeros(sums), rows=np.zeros(rows)) for _ in range(2)
        )
        signs = program.averages + program.kinks + 1
        all_linear = all(limit.linear for limit in program.constraints) and not program.lowered.ties
        self._state = state.Auto(
            core=self.core,
            subproblem=_subproblem(size, constraints),
            here=here,
            trial=trial,
            sums_length=sums,
            rows_length=rows,
            kinks=program.kinks,
            cones=program.cones,
            first_lift=program.lowered.size,
            needs_settling=program.changing or not all_linear,
            linear=program.linear,
            certain=program.certain,
            fallbacks=program.fallbacks,
            widths=self._given(graph.WIDTH),
            prices=np.zeros(constraints + size),
            samples=np.zeros((2 * program.averages + program.kinks, state.SAMPLED_RECORDS)),
            built_factor=np.zeros((size, size)),
            silent=np.zeros(size, np.int64),
            moments=np.zeros((size, size)),
            block=np.zeros((size, state.METRIC_BLOCK)),
            **zeros(program.kinks, "distances", "width_units", "nearness"),
            read_signs=program.library.addresses.get("signs", 0),
            sign_count=signs,
            **zeros(memory.width, "centres", "precisions"),
            **zeros(signs, "sign_scales", "sign_sums"),
            signs=np.zeros((state.PROBES, signs, state.SIFTED_RECORDS)),
            fit=np.zeros((program.averages, state.FIT_LENGTH)),
            **zeros(sums, "totals", "fresh", "correction"),
            **zeros(program.averages, "unpaid", "dispersions", "term_units", "sensitivity"),
            **zeros(constraints, "merit_weights", "row_scales"),
            **zeros(size, "last_settled", "origin", "reach", "change", "whitened"),
        )
        exact = slice(program.averages, 2 * program.averages)
        self._exact_totals, self._exact_fresh = self._state.totals[exact], self._state.fresh[exact]

    def kernel(self) -> tuple[Entry, Struct]:
        return _ADVANCE, self._state

    def start_over(self) -> None:
        s, kinks = self._state, self.program.kinks
        s.here.x[:] = s.last_settled[:] = self.core.x
        for array in (s.totals, s.fresh, s.unpaid, s.sign_scales, s.prices, s.subproblem.multipliers):
            array[:] = 0
        s.widths[:] = state.NARROWEST_WIDTH
        s.widths[kinks : 2 * kinks] = 1 / state.NARROWEST_WIDTH
        s.rounding, s.penalty, s.row_scales[:] = state.WIDEST_ROUNDING, state.FIRST_PENALTY, 1
        s.metric_scale = s.least_scale = s.progress = 0.0
        s.unpaid_records = s.next_check = s.next_thorough = s.next_metric = s.upset_at = s.appraised = 0
        s.credit, s.credited, self.core.status = 1e5, self.core.steps, RUNNING

    def inherit(self, old: Self) -> None:
        s, before = self._state, old._state
        if self.averages_same_terms(old) and before.next_check:
            # The totals still hold, and with them what records long gone have taught.
            s.rounding, s.next_check = before.rounding, before.next_check
            s.widths[: 2 * s.kinks] = before.widths[: 2 * s.kinks]
            s.totals[:] = before.totals + before.fresh
            s.here.x[:] = before.here.x
            self._shift_anchor()
        self._refresh_now()

    def adopt(self, x: Floats) -> None:
        self.move_to(x)
        self._shift_anchor()

    def _shift_anchor(self) -> None:
        """Move the anchor to the published point, and the totals with it."""
        s, core, averages = self._state, self.core, self.core.averages
        if averages and core.memory.filled:
            before, after = (self.sums_over(x, *core.memory.kept()) for x in (s.here.x, core.x))
            correction = (s.totals + s.fresh) / core.memory.mass - before
            correction[: 2 * averages] += np.tile(self._rise(correction), 2)
            s.unpaid += s.fresh[averages : 2 * averages]
            s.totals[:], s.fresh[:] = (after + correction) * core.memory.mass, 0
        s.here.x[:] = core.x

    def _rise(self, sums: Floats) -> Floats:
        """What the gradients in `sums` predict for each average, from the anchor to the published point."""
        tangents = sums[2 * self.core.averages + self.program.kinks :].reshape(-1, self.core.size)
        return np.asarray((tangents * (self.core.x - self._state.here.x)).sum(axis=1))

    def _refresh_now(self) -> None:
        if self.core.memory.filled:
            self.core.count = 0
            self.advance()

    def _running_averages(self) -> Floats | None:
        s, core = self._state, self.core
        if self.program.terms_change or core.memory.span:
            return None
        if s.here.x.tobytes() == core.x.tobytes():
            return (self._exact_totals + self._exact_fresh) / core.memory.mass
        if core.memory.complete:
            return None
        sums = (s.totals + s.fresh) / core.memory.mass
        return sums[core.averages : 2 * core.averages] + self._rise(sums)

    def warnings(self) -> list[str]:
        core, memory = self.core, self.core.memory
        enough = _RECORDS_PER_VARIABLE * core.visible
        if memory.capacity >= enough or memory.complete or not core.averages:
            return []
        return [
            f"The stream has outgrown a history of {memory.capacity:,} records, which is few for "
            f"{core.visible:,} variables, so the result may be well off. Set history = {enough} or more "
            "under [stream]."
        ]

    def _prices(self) -> list[Floats]:
        excesses = self.program.goal.excesses
        return split(self._state.prices.copy(), excesses) if excesses else []

    def _penalty(self) -> float:
        weights = self._state.merit_weights  # `max` takes several times as long as `argmax`
        return max(float(weights[weights.argmax()]), 0.0) if len(weights) else 0.0

    def _method_state(self) -> Arrays:
        s = self._state
        subproblem = prefixed("subproblem", s.subproblem.dump(_SAVED_SUBPROBLEM))
        return s.dump(_SAVED) | subproblem | prefixed("anchor", s.here.dump(_SAVED_POINT))

    def _restore_method(self, saved: Arrays) -> None:
        self._state.fill(_SAVED, saved)
        self._state.subproblem.fill(_SAVED_SUBPROBLEM, under("subproblem", saved))
        self._state.here.fill(_SAVED_POINT, under("anchor", saved))
