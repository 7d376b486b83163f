"""A validated optimal control problem, with its formulas parsed into graphs."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from quasigrad.penalties.control.schema import MAX_COMPONENTS, ControlProblemSpec, ControlSpec, StateSpec
from quasigrad.penalties.control.scope import CONTROL, FINAL, RUNNING, STATE, ControlScope, relabel
from quasigrad.problem import graph
from quasigrad.problem.errors import ProblemError
from quasigrad.problem.evaluate import Floats
from quasigrad.problem.graph import Node
from quasigrad.problem.model import MAX_TOTAL_LENGTH
from quasigrad.problem.parser import parse_constraint, parse_definition, parse_value
from quasigrad.problem.schema import validate
from quasigrad.problem.shapes import guarded
from quasigrad.problem.tokens import Source


class Limit(NamedTuple):
    """`excess <= 0` or `== 0`, at all times or at the horizon. `rows` places it among its kind."""

    formula: str
    excess: Node
    equality: bool
    along_path: bool
    rows: slice


class ControlProblem:
    """The problem in Mayer's form: integrals are states, and the cost is a function of the final state."""

    def __init__(self, content: Mapping[str, Any], origin: str) -> None:
        self.origin = origin
        if "variables" in content:
            raise self.error("variables", "with [control], the unknowns go under [control.controls].")
        self.spec = spec = validate(ControlProblemSpec, content, origin)
        self.horizon = spec.control.horizon
        self.sign = 1 if spec.maximize is None else -1
        self._scope = ControlScope(horizon=self.horizon)
        self._text_length = 0
        # Every formula that is computed along the path, with its place in the file.
        self.running: dict[Node, str] = {}

        for name, value in spec.parameters.items():
            self._name("parameters", name, self._scope.constant(np.ravel(value).tolist()))
            self._scope.shapes[name] = np.shape(value)
        self.controls, self.control_count = self._declare("controls", CONTROL, spec.control.controls)
        self.states, self._scope.state_count = self._declare("states", STATE, spec.control.states)
        self.lower, self.upper = self._per_control("lower", -math.inf), self._per_control("upper", math.inf)
        self.start = self._first_guess()
        self._define("definitions", spec.definitions)
        self._define("control.definitions", spec.control.definitions)
        self.rates = [self._rate(name, state) for name, state in spec.control.states.items()]
        self.cost = self._cost()
        self.limits: list[Limit] = []
        self.path_rows = self.final_rows = 0
        for at, text in enumerate(spec.subject_to):
            self._add_limit(f"subject_to[{at}]", text)
        self.rates += self._scope.integrands
        self.state_count = self._scope.state_count
        self._check_size(self.control_count + self.state_count + self.path_rows + self.final_rows)
        self.initial = np.zeros(self.state_count)
        for name, at_state in self.states.items():
            self.initial[at_state] = spec.control.states[name].initial
        self.constants = np.array(self._scope.constants, dtype=float)

    def error(self, place: str, cause: str) -> ProblemError:
        return ProblemError(f"{self.origin}: {place}: {cause}")

    def _check_size(self, count: int) -> None:
        if count > MAX_COMPONENTS:
            raise self.error(
                "control",
                f"states, controls, integrals and constraints have {count:,} components, and the limit is "
                f"{MAX_COMPONENTS:,} in all.",
            )

    def _name(self, table: str, name: str, node: Node) -> None:
        if not name.isidentifier():
            raise self.error(table, f"{name!r} cannot stand in a formula. Use letters, digits and _.")
        if self._scope.names.setdefault(name, node) is not node:
            raise self.error(f"{table}.{name}", "this name is already declared. Rename one of the two.")

    def _declare(
        self, table: str, kind: str, entries: Mapping[str, StateSpec | ControlSpec]
    ) -> tuple[dict[str, slice], int]:
        places, count = {}, 0
        for name, entry in entries.items():
            self._name(f"control.{table}", name, graph.span(kind, count, entry.size or 1))
            places[name] = slice(count, count + (entry.size or 1))
            count = places[name].stop
        self._check_size(count)
        return places, count

    def _per_control(self, key: str, default: float) -> Floats:
        given = ((getattr(entry, key), entry.size or 1) for entry in self.spec.control.controls.values())
        return np.concatenate([np.full(size, default if value is None else value) for value, size in given])

    def _first_guess(self) -> Floats:
        """Zero, unless that is on or beyond one of two bounds: formulas often have a pole there."""
        lower, upper, given = self.lower, self.upper, self._per_control("start", math.nan)
        enclosed = np.isfinite(lower) & np.isfinite(upper) & ((lower >= 0) | (upper <= 0))
        middle = (np.where(enclosed, lower, 0) + np.where(enclosed, upper, 0)) / 2
        return np.asarray(np.clip(np.where(np.isnan(given), middle, given), lower, upper))

    def _source(self, place: str, text: str) -> Source:
        self._text_length += len(text)
        if self._text_length > MAX_TOTAL_LENGTH:
            raise self.error(place, f"the limit for formulas is {MAX_TOTAL_LENGTH:,} characters in all.")
        return Source(text, f"{self.origin}: {place}")

    def _value(self, place: str, text: str) -> Node:
        node = parse_value(self._source(place, text), self._scope)
        self._note_running(place, node)
        return node

    def _define(self, table: str, definitions: Mapping[str, str]) -> None:
        for name, text in definitions.items():
            node, shape = parse_definition(self._source(f"{table}.{name}", text), self._scope)
            self._note_running(f"{table}.{name}", guarded(node))
            self._name(table, name, node)
            self._scope.shapes[name] = shape

    def _note_running(self, place: str, node: Node) -> None:
        for running in (*self._scope.integrands, *([] if FINAL in node.reads else [node])):
            self.running.setdefault(running, place)

    def _rate(self, name: str, state: StateSpec) -> Node:
        place, size = f"control.states.{name}.rate", state.size or 1
        rate = self._value(place, state.rate)
        if FINAL in rate.reads:
            raise self.error(place, "a rate cannot use integral(...) or final(...), which are not yet known.")
        if rate.size not in (1, size):
            raise self.error(place, f"this is a vector of size {rate.size}, but {name} has size {size}.")
        return rate if rate.size == size else rate + self._scope.constant([0.0] * size)

    def _cost(self) -> Node:
        goal = "minimize" if self.sign == 1 else "maximize"
        value = self._value(goal, getattr(self.spec, goal))
        if value.reads & RUNNING:
            raise self.error(
                goal,
                "this changes with time. Put a running cost inside integral(...), and a terminal cost inside "
                "final(...).",
            )
        if value.size > 1:
            raise self.error(goal, f"this is a vector of size {value.size}. Reduce it with sum, dot or max.")
        return relabel(value if self.sign == 1 else -value, FINAL, STATE)

    def _add_limit(self, place: str, text: str) -> None:
        lesser, greater, equality = parse_constraint(self._source(place, text), self._scope)
        excess = lesser - greater
        self._note_running(place, excess)
        along_path = bool(excess.reads & RUNNING)
        if along_path and FINAL in excess.reads:
            raise self.error(
                place,
                "a constraint holds either at all times, or for integral(...) and final(...), not both.",
            )
        if along_path:
            rows = slice(self.path_rows, self.path_rows + excess.size)
            self.path_rows = rows.stop
        else:
            rows = slice(self.final_rows, self.final_rows + excess.size)
            self.final_rows = rows.stop
        self.limits.append(Limit(text, relabel(excess, FINAL, STATE), equality, along_path, rows))
