"""Finding a problem's columns among a log's, whatever their padding, quoting, letter case or code page."""

import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from quasigrad.problem.errors import suggestion
from quasigrad.problem.text import decode_unmarked
from quasigrad.stream.logs.batch import Request

_CODE_PAGES = (
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "euc_jp", "cp437", "cp850", "cp866", "koi8_r", "mac_roman"),
)
_MOST_NAMES_LISTED = 12
_TIME_NAME = re.compile(
    r"time|date|stamp|epoch|zeit|datum|last_(changed|updated)|(^|[._ ])(t|ts|dt|at)$", re.IGNORECASE
)
_VALUE_NAME = re.compile(r"(\w*[._ ])?(state|value|val|reading|wert)", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\xad\u200b\u200e\u200f\u2060\ufeff"))


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.search(name))


def value_place(names: Sequence[str]) -> int | None:
    """Which column holds the numbers of a log with one reading a row, if its name gives it away."""
    return next((place for place, name in enumerate(names) if _VALUE_NAME.fullmatch(name.strip())), None)


def folded(name: str) -> str:
    """A name without the differences that do not tell columns apart."""
    return " ".join(
        unicodedata.normalize("NFKC", name).translate(_INVISIBLE).casefold().strip().strip("\"'").split()
    )


@functools.lru_cache(maxsize=4096)
def _misread_forms(name: str) -> tuple[str, ...]:
    """How a name reads when it was saved in a code page other than the one that is assumed."""
    forms = []
    for code_page in () if name.isascii() else _CODE_PAGES:
        try:
            forms.append(folded(decode_unmarked(name.encode(code_page))))
        except UnicodeEncodeError:
            continue
    return tuple(forms)


def places(wanted: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """For each wanted name, where it stands among the names. An exact match hides looser ones."""
    exact, loose, misread = defaultdict(list), defaultdict(list), defaultdict(list)
    asked = {name.strip() for name in wanted}
    for place, name in enumerate(names):
        exact[name.strip()].append(place)
        # With both "t" and "T" wanted, one column must not serve as the two.
        if name.strip() not in asked:
            loose[folded(name)].append(place)
            # It may be the problem file that was saved in the other code page.
            for form in set(_misread_forms(name)):
                misread[form].append(place)
    return [
        exact.get(name.strip())
        or loose.get(folded(name))
        or misread.get(folded(name))
        or next((loose[form] for form in _misread_forms(name) if form in loose), [])
        for name in wanted
    ]


def locate(
    wanted: Sequence[str], names: Sequence[str], request: Request, line: int | None = None
) -> list[int]:
    """The one place of each wanted name. Raises if one is absent or stands twice."""
    found = places(wanted, names)
    for name, where in zip(wanted, found, strict=True):
        if not where:
            raise request.error(_absence(name, names), line)
        if len(where) > 1:
            raise request.error(
                f"columns {where[0] + 1} and {where[1] + 1} are both called {name!r}. Rename one of them.",
                line,
            )
    return [where[0] for where in found]


def _absence(name: str, names: Sequence[str]) -> str:
    known = [other.strip()[:200] for other in names if other.strip()]
    # Loggers add units and serial numbers to a name, and JSON puts it under a parent.
    containing = [other for other in known if len(name) > 2 and folded(name) in folded(other)]
    near = f" Did you mean {min(containing, key=len)!r}?" if containing else suggestion(name, known)
    listed = ", ".join(map(repr, known[:_MOST_NAMES_LISTED]))
    if len(known) > _MOST_NAMES_LISTED:
        listed += f" and {len(known) - _MOST_NAMES_LISTED} more"
    message = f"there is no column {name!r}.{near}" + (f" The columns are {listed}." if known else "")
    if not name.isascii() and not all(map(str.isascii, known)):
        message += " If those look garbled, set [stream] encoding."
    return message


def usable_names(names: Sequence[str], numeric: Sequence[bool], request: Request) -> tuple[str, ...]:
    """The names of the numeric columns that can be asked for: those that have a name, and their own."""
    stripped = [name.strip() for name in names]
    key = folded(request.key) if request.key else None
    chosen = [
        name for name, holds in zip(stripped, numeric, strict=True) if holds and name and folded(name) != key
    ]
    shared = [name for name, where in zip(chosen, places(chosen, stripped), strict=True) if len(where) > 1]
    if shared:
        request.note("shared name", f"more than one column is called {shared[0]!r}, so they are left out.")
    return tuple(name for name in chosen if name not in shared)
