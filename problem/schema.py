"""The shape of a problem file, and plain messages for a file that breaks it."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    StrictInt,
    StrictStr,
    ValidationError,
    model_validator,
)

from quasigrad.problem.errors import ProblemError, suggestion
from quasigrad.problem.log_format import LogFormat
from quasigrad.problem.tuning import TuningSettings

MAX_VECTOR_SIZE = 100_000
MAX_CONSTRAINTS = 10_000
LARGEST_NUMBER = 1e100


def _numbers(value: Any) -> float | list[float]:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    items = value if isinstance(value, list | tuple) else [value]
    if not 0 < len(items) <= MAX_VECTOR_SIZE:
        raise ValueError(f"a list holds from 1 to {MAX_VECTOR_SIZE:,} numbers")
    for item in items:
        if isinstance(item, bool) or not isinstance(item, int | float | np.integer | np.floating):
            raise ValueError(f"expected a number or a list of numbers, without quotes, not {item!r:.40}")
        number = item if isinstance(item, int) else float(item)
        if number != number or (math.inf != abs(number) > LARGEST_NUMBER):
            raise ValueError(f"a number must be at most {LARGEST_NUMBER:g} in size, and not nan")
    return [float(item) for item in items] if items is value else float(value)


def _finite_numbers(value: Any) -> float | list[float]:
    numbers = _numbers(value)
    if not np.all(np.isfinite(numbers)):
        raise ValueError("a number here must be finite")
    return numbers


def _bound(value: Any) -> float | list[float]:
    """JSON has no infinity, so a stored problem spells it out."""
    if isinstance(value, list):
        return _numbers([float(item) if item in ("inf", "-inf") else item for item in value])
    return _numbers(float(value) if isinstance(value, str) and value in ("inf", "-inf") else value)


def _one_or_many(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _columns(value: Any) -> Any:
    names = _one_or_many(value)
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError("expected a column name in quotes, or a list of them")
    if not 0 < len(names) <= MAX_VECTOR_SIZE:
        raise ValueError(f"a list holds from 1 to {MAX_VECTOR_SIZE:,} columns")
    return value


def _number_as_formula(value: Any) -> Any:
    return repr(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


Numbers = Annotated[float | list[float], BeforeValidator(_finite_numbers)]
Bound = Annotated[float | list[float], BeforeValidator(_bound)]
Texts = Annotated[list[StrictStr], BeforeValidator(_one_or_many)]
Schedule = Annotated[StrictStr, BeforeValidator(_number_as_formula)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class VariableSpec(Table):
    lower: Bound | None = None
    upper: Bound | None = None
    start: Numbers | None = None
    size: Annotated[StrictInt, Field(ge=1, le=MAX_VECTOR_SIZE)] | None = None
    max_move: Numbers | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key in ("lower", "upper", "start", "max_move"):
            value = getattr(self, key)
            if isinstance(value, list) and len(value) != self.size:
                raise ValueError(f"{key} lists {len(value)} number(s), so it needs size = {len(value)}")
        lower = np.asarray(-math.inf if self.lower is None else self.lower)
        upper = np.asarray(math.inf if self.upper is None else self.upper)
        if np.any((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
            raise ValueError("no value lies between lower and upper")
        if self.max_move is not None and np.any(np.asarray(self.max_move) <= 0):
            raise ValueError("max_move must be above 0")
        return self


class StreamSettings(LogFormat):
    window: Annotated[StrictInt, Field(ge=1)] | None = None
    half_life: Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)] | None = None
    history: Annotated[StrictInt, Field(ge=64)] | None = None
    drift: StrictBool = False
    by: StrictStr | None = None

    @model_validator(mode="after")
    def _has_one_memory(self) -> Self:
        given = [key for key in ("window", "half_life", "history") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"give {given[0]} or {given[1]}, not both")
        return self


class MethodSettings(Table):
    name: Literal["auto", "gradient", "quasi-gradient", "random-search"] = "auto"
    step: Schedule | None = None
    penalty: Schedule | None = None
    smoothing: Schedule | None = None
    draw: Literal["arriving", "history"] = "arriving"
    directions: Literal["gaussian", "sphere", "simultaneous"] = "gaussian"


class ProblemSpec(Table):
    minimize: StrictStr | None = None
    maximize: StrictStr | None = None
    subject_to: Annotated[Texts, Field(max_length=MAX_CONSTRAINTS)] = []
    measured: Texts = []
    variables: Annotated[dict[str, VariableSpec], Field(min_length=1)]
    data: dict[str, Annotated[str | list[str], BeforeValidator(_columns)]] = {}
    parameters: dict[str, Numbers] = {}
    stream: StreamSettings = StreamSettings()
    method: MethodSettings = MethodSettings()
    tuning: TuningSettings = TuningSettings()

    @model_validator(mode="after")
    def _has_one_objective(self) -> Self:
        if (self.minimize is None) == (self.maximize is None):
            raise ValueError('give exactly one of minimize = "..." and maximize = "...", above all tables')
        return self


Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], content: Mapping[str, Any], origin: str) -> Model:
    """The validated content, or a ProblemError on the most telling fault."""
    for table, entries in content.items():
        for key in ("minimize", "maximize", "subject_to", "measured"):
            entry = entries.get(key) if isinstance(entries, Mapping) else None
            if (
                isinstance(entry, str | list)
                and key not in content
                and (table != "data" or key != "measured")
            ):
                raise ProblemError(f"{origin}: {key} stands under [{table}]. Move it above the first table.")
    try:
        return model.model_validate(content)
    except ValidationError as error:
        fault = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    path = [part for part in fault["loc"] if isinstance(part, int) or not part.endswith(("]", "()"))]
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    cause = fault["msg"].removeprefix("Value error, ").rstrip(".") + "."
    if fault["type"] == "extra_forbidden":
        known = _keys_at(model, path[:-1])
        mend = _USUAL_KEYS.get(str(path[-1]), "")
        near = suggestion(mend if mend in known else str(path[-1]), known)
        cause = f"there is no such key.{near or ' The keys here are ' + ', '.join(known) + '.'}"
    elif fault["type"] == "missing":
        cause = "this is required."
    elif fault["type"] == "model_type" and path[0] == "variables":
        cause = f"a variable is a table, such as {path[-1]} = {{ lower = 0, start = 1 }}."
    raise ProblemError(f"{origin}: {place}: {cause}" if place else f"{origin}: {cause}")


_USUAL_KEYS = {
    "min": "lower",
    "lb": "lower",
    "max": "upper",
    "ub": "upper",
    "initial": "start",
    "constraints": "subject_to",
    "objective": "minimize",
    "cost": "minimize",
}


def _keys_at(model: type[BaseModel], path: list[str | int]) -> list[str]:
    for part in path:
        if part in model.model_fields:
            annotation = model.model_fields[str(part)].annotation
            tables: list[Any] = [
                kind for kind in (annotation, *get_args(annotation)) if hasattr(kind, "model_fields")
            ]
            model = tables[0] if tables else model
    return list(model.model_fields)
