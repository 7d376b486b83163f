"""Numbers that are written with a unit, such as $10.50, 9.5% or 1.20 kW."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from quasigrad.stream.logs.batch import Indices, Rows

_MONEY = "[A-Z]{0,2}[$€£¥₹₩₽₺₪฿]"
_LETTERS = "a-zA-Z°µμΩ℃℉"
# The groups are a sign, a unit before, the number, the gap, and a unit after.
_WITH_UNIT = (
    f"^([-+\u2212(]?)(?:({_MONEY}|[A-Z]{{3}} ) ?)?([-+\u2212]?[0-9](?:[0-9.,' ]*[0-9])?(?:[eE][-+]?[0-9]+)?)"
    f"([ \xa0\u202f]?)({_MONEY}|%|‰|[{_LETTERS}]{{1,8}}[23²³]?(?:[/·][{_LETTERS}]{{1,8}}[23²³]?)*)?\\)?$"
)
# Straight after a number, these are a time of day, a rank, or a multiplier that plain numbers would lack.
_NO_UNITS = ("am", "pm", "st", "nd", "rd", "th", "e", "k", "b", "bn", "t", "x")
_PREFIXES = {"n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "c": -2, "h": 2, "k": 3, "M": 6, "G": 9, "T": 12}
_PREFIXED = frozenset(
    [
        "W",
        "Wh",
        "V",
        "A",
        "Ah",
        "VA",
        "var",
        "Pa",
        "bar",
        "Hz",
        "J",
        "g",
        "m",
        "s",
        "l",
        "L",
        "N",
        "Ω",
        "B",
        "b",
        "bit",
        "B/s",
        "b/s",
        "bps",
    ]
)


def without_unit(cell: str) -> str:
    """The number in a cell, if it has one and a unit, and otherwise the cell. For judging a log's layout."""
    match = re.match(_WITH_UNIT, cell)
    return match[3] if match and (match[2] or match[5]) and not _is_no_unit(match[4], match[5]) else cell


def _is_no_unit(gap: str, after: str | None) -> bool:
    return (after or "").lower() in _NO_UNITS[: 2 if gap else None] or (after == "M" and not gap)


def _power(unit: str) -> tuple[str, int]:
    """The unit without its prefix, and the power of ten that this stood for."""
    prefixed = unit not in _PREFIXED and unit[:1] in _PREFIXES and unit[1:] in _PREFIXED
    return (unit[1:], _PREFIXES[unit[0]]) if prefixed else (unit, 0)


def strip_units(
    text: pl.Series,
    unread: pl.Series,
    columns: Sequence[str],
    units: dict[str, str],
    note: Callable[[str, Indices, str], None],
) -> tuple[pl.Series, Rows | None]:
    """Columns of cells, end to end, without their units, and the power of ten that each then lacks.

    `unread` are the places of the cells that are not plain numbers. A column's unit is that of its first
    number other than 0, and `units` remembers it. A cell whose unit cannot be brought to that one keeps
    it, and so is no number.
    """
    where = unread.filter(text.gather(unread).str.contains("[0-9].*[^-+.,0-9]|[^-+.,0-9].*[0-9]"))
    if not len(where):
        return text, None
    parts = text.gather(where).str.extract_groups(_WITH_UNIT).struct.unnest()
    sign, before, digits, gap, after = parts.get_columns()
    unit = before.str.strip_chars().fill_null("") + after.fill_null("")
    pairs = pl.DataFrame({"gap": gap, "after": after}).unique().drop_nulls().rows()
    refused = [gap + after for gap, after in pairs if _is_no_unit(gap, after)]
    dressed = ((unit != "") & ~(gap + after.fill_null("")).is_in(refused)).fill_null(False).to_numpy()
    if not dressed.any():
        return text, None
    bare = (sign + digits).zip_with(sign != "(", "-" + digits).filter(dressed)
    places, unit = where.to_numpy().astype(np.intp)[dressed], unit.filter(dressed)
    height, powers = len(text) // len(columns), np.zeros(len(text))
    plain = text.str.contains(r"^[-+(]?[0-9.,' ]*[1-9][0-9.,' ]*([eE][-+]?[0-9]+)?\)?$").fill_null(False)
    is_plain, read = plain.to_numpy().reshape(len(columns), height), np.zeros(len(places), bool)
    for index in np.unique(places // height).tolist():
        own, column = places // height == index, columns[index]
        first = int(own.argmax())
        if column not in units:
            units[column] = "" if is_plain[index, : places[first] % height].any() else unit[first]
        if not (usual := units[column]):
            continue
        for written in unit.filter(own).unique(maintain_order=True):
            (base, power), (usual_base, usual_power) = _power(written), _power(usual)
            if base == usual_base:
                chosen = own & (unit == written).to_numpy()
                read |= chosen
                powers[places[chosen]] = power - usual_power
        if (converted := own & (powers[places] != 0)).any():
            note(
                f"converted {column}", places[converted], f"is converted to {usual}, the column's first unit."
            )
        if (other := own & ~read).any():
            note(f"other unit {column}", places[other], f"cannot be converted to {usual}, so it is skipped.")
        if len(lacking := np.flatnonzero(is_plain[index]) + index * height):
            note(f"no unit {column}", lacking, f"has no unit, and is taken to be in {usual} like the others.")
    return text.clone().scatter(places[read], bare.filter(read)), powers
