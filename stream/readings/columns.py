"""The columns that a problem takes in, and their places in a row of decoded readings.

Such a row is all floats: the time and its offset from UTC, then a value for each *field*, which is a column
read as a number or as one list of levels. With tags, it is the time, the offset, the tag's number, and a
value for each field of that tag.
"""

from typing import NamedTuple

from quasigrad.problem.model import Problem
from quasigrad.problem.readings import ReadingPlan

TIME, OFFSET, TAG = 0, 1, 2


class Field(NamedTuple):
    column: str
    levels: tuple[str, ...] | None
    place: int


class Columns:
    def __init__(self, plan: ReadingPlan) -> None:
        self.tags = plan.columns if plan.tag is not None else ()
        fields: dict[tuple[str, tuple[str, ...] | None], Field] = {}
        next_place = dict.fromkeys(self.tags, TAG + 1)
        for reading in plan.readings:
            if (key := (reading.column, reading.levels)) not in fields:
                fields[key] = Field(*key, next_place.get(reading.column, OFFSET + 1 + len(fields)))
                if self.tags:
                    next_place[reading.column] += 1
        self.fields = list(fields.values())
        self.places = [fields[reading.column, reading.levels].place for reading in plan.readings]
        self.width = max(self.places, default=OFFSET) + 1
        if plan.tag is not None and plan.value is not None:
            numbers, texts = [], [plan.tag, plan.value]
        else:
            numbers = [field.column for field in self.fields if field.levels is None]
            texts = [field.column for field in self.fields if field.levels is not None]
        self.numbers = tuple(numbers)
        self.texts = tuple(dict.fromkeys([*texts, *plan.time]))
        self.names = tuple(dict.fromkeys([*(texts if self.tags else plan.columns), *plan.time]))


def columns_of(problem: Problem) -> Columns:
    if "columns" not in problem.compiled:
        problem.compiled["columns"] = Columns(problem.readings)
    columns: Columns = problem.compiled["columns"]
    return columns
