"""Lengths of time as problem files spell them, such as "90s", "15min" or "1h30min"."""

import re
from fractions import Fraction

MONTH = "1mo"  # a calendar month has no fixed length, so it is a period but not a duration
_MILLISECONDS = {"ms": 1, "s": 1000, "min": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
_PART = r"([0-9]{1,12}(?:\.[0-9]{1,9})?) ?(ms|s|min|h|d|w) ?"
_MOST_DAYS = 36_500


def seconds(duration: object) -> float:
    """The length of a duration. Anything else raises a ValueError that says how to write one."""
    if not isinstance(duration, str) or not re.fullmatch(f"(?:{_PART}){{1,{len(_MILLISECONDS)}}}", duration):
        raise ValueError(
            f'{duration!r:.40} is not a duration. Write a number and a unit in quotes, as in "90s", "15min", '
            f'"24h" or "7d". The units are {", ".join(_MILLISECONDS)}'
        )
    length = sum(Fraction(number) * _MILLISECONDS[unit] for number, unit in re.findall(_PART, duration))
    if not 1 <= length <= _MOST_DAYS * _MILLISECONDS["d"]:
        raise ValueError(f'a duration is from "1ms" to "{_MOST_DAYS}d"')
    return float(length / 1000)
