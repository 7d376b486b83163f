"""A validated problem, with its formulas parsed into graphs."""

import math
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from quasigrad.problem import graph
from quasigrad.problem.analysis import pushes
from quasigrad.problem.constraints import Constraint, recognise
from quasigrad.problem.errors import ProblemError, QuasigradError, suggestion
from quasigrad.problem.evaluate import Floats, UserFunction, evaluate
from quasigrad.problem.graph import Node
from quasigrad.problem.parser import parse_constraint, parse_value
from quasigrad.problem.schema import MAX_VECTOR_SIZE, ProblemSpec, validate
from quasigrad.problem.scope import BUILT_IN_FUNCTIONS, Scope
from quasigrad.problem.text import read_text
from quasigrad.problem.tokens import MAX_FORMULA_LENGTH, Source

MAX_TOTAL_LENGTH = 2 * MAX_FORMULA_LENGTH
Point: TypeAlias = dict[str, float | list[float]]
ProblemSource: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | Problem"


class Problem:
    """A problem from a TOML file, or from a dict of the same shape. It never changes.

    `functions` names Numba functions for formulas to call. Each takes the call's arguments packed in
    one float64 array and a zeroed array to fill with their partial derivatives, and returns a float.
    """

    def __init__(
        self,
        source: str | os.PathLike[str] | Mapping[str, Any],
        *,
        functions: Mapping[str, UserFunction] | None = None,
        origin: str = "problem",
    ) -> None:
        self.origin = origin if isinstance(source, Mapping) else str(source)
        content = source if isinstance(source, Mapping) else read_toml(source)
        if "control" in content:
            raise self.error("control", "an optimal control problem is for `solve`, not for a stream.")
        self.spec = spec = validate(ProblemSpec, content, self.origin)
        self.functions = dict(functions or {})
        self.compiled: dict[str, Any] = {}  # what the methods derive from the problem, for sharing
        self.sign = 1 if spec.maximize is None else -1
        self.formula = spec.minimize or spec.maximize or ""
        self._check_tables()
        scope = Scope(user_functions=list(self.functions))
        self._declare(scope)
        self._parse(scope)
        self._check_tails()

    def _check_tables(self) -> None:
        spec = self.spec
        totals = {
            "variables": sum(variable.size or 1 for variable in spec.variables.values()),
            "data": sum(1 if isinstance(names, str) else len(names) for names in spec.data.values()),
        }
        for table, total in totals.items():
            if total > MAX_VECTOR_SIZE:
                raise self.error(table, f"there are {total:,} in all, and the limit is {MAX_VECTOR_SIZE:,}.")
        if sum(map(len, spec.subject_to)) > MAX_TOTAL_LENGTH:
            raise self.error("subject_to", f"the limit is {MAX_TOTAL_LENGTH:,} characters in all.")
        if spec.measured and (spec.stream.drift or spec.stream.by):
            raise self.error("stream", "drift and by are not for a measured problem.")
        if not spec.measured and spec.tuning.model_dump(exclude_defaults=True):
            raise self.error("tuning", "this table needs a list of readings, as in measured = [...].")
        for name in self.functions:
            if name in BUILT_IN_FUNCTIONS:
                raise self.error("functions", f"{name!r} is a built-in function. Choose another name.")

    def _declare(self, scope: Scope) -> None:
        spec = self.spec

        def name(table: str, key: str, node: Node) -> None:
            if not re.fullmatch(r"[^\W\d]\w*", key):
                raise self.error(table, f"{key!r} cannot stand in a formula. Use letters, digits and _.")
            if key in scope.names:
                raise self.error(f"{table}.{key}", "this name is already declared. Rename one of the two.")
            scope.names[key] = node

        self.slices: dict[str, slice] = {}
        self.size = 0
        for key, variable in spec.variables.items():
            self.slices[key] = slice(self.size, self.size + (variable.size or 1))
            name("variables", key, graph.span(graph.VARIABLE, self.size, variable.size or 1))
            self.size = self.slices[key].stop
        self.lower, self.upper = self._per_variable("lower", -math.inf), self._per_variable("upper", math.inf)
        self.max_move = self._per_variable("max_move", math.inf)
        self.given_start = self._per_variable("start", math.nan)
        self.start = np.clip(np.nan_to_num(self.given_start), self.lower, self.upper)

        position: dict[str, int] = {}
        for key, names in ({reading: reading for reading in spec.measured} | spec.data).items():
            group = [names] if isinstance(names, str) else names
            index = [position.setdefault(column, len(position)) for column in group]
            name("data" if key in spec.data else "measured", key, graph.leaf(graph.COLUMN, index))
        self.columns = tuple(position)
        for key, value in spec.parameters.items():
            name("parameters", key, scope.constant(value if isinstance(value, list) else [value]))
        self.names = scope.names

    def _per_variable(self, key: str, default: float) -> Floats:
        values = np.full(self.size, default)
        for name, variable in self.spec.variables.items():
            if getattr(variable, key) is not None:
                values[self.slices[name]] = getattr(variable, key)
        return values

    def _parse(self, scope: Scope) -> None:
        goal = "minimize" if self.sign == 1 else "maximize"
        value = parse_value(Source(self.formula, f"{self.origin}: {goal}"), scope)
        if value.size > 1:
            raise self.error(goal, f"this is a vector of size {value.size}. Reduce it with sum, dot or max.")
        self.cost = value if self.sign == 1 else -value
        sides = [
            parse_constraint(Source(text, f"{self.origin}: subject_to[{at}]"), scope)
            for at, text in enumerate(self.spec.subject_to)
        ]
        parameters = {name: scope.names[name] for name in self.spec.parameters if name != "k"}
        self.schedules: dict[str, Node] = {}
        for key in ("step", "penalty", "smoothing"):
            if (text := getattr(self.spec.method, key)) is not None:
                source = Source(text, f"{self.origin}: method.{key}")
                self.schedules[key] = parse_value(source, Scope(parameters, (), scope.constants))
                if self.schedules[key].size > 1:
                    raise self.error(f"method.{key}", "a schedule gives one number for each k.")
        self.constants = np.array(scope.constants, dtype=float)
        self.constraints: tuple[Constraint, ...] = tuple(
            recognise(text, *side, self.constants)
            for text, side in zip(self.spec.subject_to, sides, strict=True)
        )
        self.reads = self.cost.reads.union(*(constraint.excess.reads for constraint in self.constraints))

    def _check_tails(self) -> None:
        if "cvar" not in self.reads:
            return
        roots = [(self.cost, 1), *((limit.excess, int(not limit.equality)) for limit in self.constraints)]
        for at, root in enumerate(roots):
            place = f"subject_to[{at - 1}]" if at else "minimize" if self.sign == 1 else "maximize"
            for node, push in pushes([root], self.constants).items():
                if node.op != "cvar":
                    continue
                level = evaluate([node.args[1]], {graph.CONSTANT: self.constants})[0].item()
                if not 0 <= level < 1:
                    raise self.error(place, f"the level of cvar is {level:g}. Give a share below 1, as 0.95.")
                if (push == -1 or root[1] == 0) and graph.VARIABLE in node.reads:
                    raise self.error(
                        place,
                        "cvar averages the highest values, so it can be minimised or limited from above, not "
                        "raised. For the lowest values of e, write -cvar(-e, level).",
                    )

    def error(self, place: str, cause: str) -> ProblemError:
        return ProblemError(f"{self.origin}: {place}: {cause}")

    def to_dict(self) -> dict[str, Any]:
        """The problem as JSON-ready data that `Problem` takes back."""
        content = self.spec.model_dump(exclude_defaults=True)
        for variable in content["variables"].values():
            for key, value in variable.items():
                variable[key] = list(map(_spelled, value)) if isinstance(value, list) else _spelled(value)
        return content

    def updated(
        self,
        *,
        parameters: Mapping[str, Any] | None = None,
        variables: Mapping[str, Mapping[str, Any]] | None = None,
        minimize: str | None = None,
        maximize: str | None = None,
        subject_to: list[str] | None = None,
    ) -> "Problem":
        """A changed copy. Only the given entries of `parameters` and `variables` change."""
        content = self.to_dict()
        if minimize is not None or maximize is not None:
            content |= {"minimize": minimize, "maximize": maximize}
        if subject_to is not None:
            content["subject_to"] = subject_to
        for table, entries in (("parameters", parameters), ("variables", variables)):
            if not isinstance(entries, Mapping | None):
                raise ProblemError(f"update: {table}: expected a table of names and values.")
            for name, entry in (entries or {}).items():
                old = content.setdefault(table, {}).get(name)
                merge = table == "variables" and old is not None and isinstance(entry, Mapping)
                content[table][name] = {**old, **entry} if merge else entry
        problem = Problem(content, functions=self.functions, origin="update")
        problem._refuse_unused(set(parameters or ()) | set(variables or ()), self)
        problem.origin = self.origin
        return problem

    def _refuse_unused(self, names: set[str], before: "Problem") -> None:
        """A new name that no formula uses is a misspelling, which would otherwise change nothing."""
        method = self.spec.method
        texts = [self.formula, *self.spec.subject_to, method.step, method.penalty, method.smoothing]
        used = set(re.findall(r"\w+", " ".join(filter(None, texts))))
        for name in sorted(names - before.names.keys() - used):
            raise self.error(name, f"no formula uses this name.{suggestion(name, before.names)}")

    def named(self, x: Floats) -> Point:
        """The user's variables by name, with a list for each vector."""
        values = x[: self.size].tolist()
        variables = self.spec.variables
        return {
            name: values[at] if variables[name].size else values[at.start] for name, at in self.slices.items()
        }

    def flat(self, point: Mapping[str, Any]) -> Floats:
        """The inverse of `named`."""
        x = np.empty(self.size)
        for name, at in self.slices.items():
            try:
                x[at] = point[name]
            except (KeyError, TypeError, ValueError, OverflowError):
                x[at] = math.nan
            if not np.all(np.isfinite(x[at])):
                raise QuasigradError(f"the point needs {at.stop - at.start} finite number(s) for {name!r}.")
        return x

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.to_dict(), self.functions, self.origin)


def _rebuild(content: dict[str, Any], functions: dict[str, UserFunction], origin: str) -> Problem:
    return Problem(content, functions=functions, origin=origin)


def _spelled(number: float) -> float | str:
    return str(number) if math.isinf(number) else number


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"a problem is a path, a dict or a Problem, not a {type(path).__name__}.")
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ProblemError(f"{path}: lists or tables are nested too deeply.") from None
    except ValueError as error:
        line = re.search(r"line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1].strip()[:100] if line else ""
        mend = 'Formulas and column names go in straight double quotes, as in minimize = "mean(cost)".'
        raise ProblemError(f"{path}: this is not valid TOML: {error}. {mend}\n    {shown}".rstrip()) from None


def load_problem(source: ProblemSource) -> Problem:
    return source if isinstance(source, Problem) else Problem(source)
