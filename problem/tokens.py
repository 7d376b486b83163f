"""A formula's text as tokens, and errors that point into it."""

import re
from typing import NamedTuple

from quasigrad.problem.errors import ProblemError

MAX_FORMULA_LENGTH = 200_000

_TOKEN = re.compile(
    r"""(?P<blank>(?:\s|\\\n|\#[^\n]*)+)
      | (?P<number>(?:\d+(?:_\d+)*\.?(?:\d+(?:_\d+)*)?|\.\d+)(?:[eE][-+]?\d+)?)
      | (?P<name>[^\W\d]\w*)
      | (?P<text>"[^"\n]*"|'[^'\n]*')
      | (?P<sign>\*\*|//|<=|>=|==|!=|[-+*/%@<>()\[\],:])
      | (?P<stray>=<|=>|.)""",
    re.VERBOSE | re.DOTALL,
)
_MENDS = {
    "^": "Write ** for a power.",
    "=": "Write == for an equality.",
    "=<": "Write <=.",
    "=>": "Write >=.",
    "\N{LESS-THAN OR EQUAL TO}": "Write <=.",
    "\N{GREATER-THAN OR EQUAL TO}": "Write >=.",
    "\N{MINUS SIGN}": "Write a plain -.",
    "\N{EN DASH}": "Write a plain -.",
    "\N{MULTIPLICATION SIGN}": "Write *.",
    "|": "Write abs(a), or a or b.",
    ".": "Functions take no prefix: write exp(a), not np.exp(a). For M.T @ v, write v @ M.",
    "'": "Close the quotes.",
    '"': "Close the quotes.",
    "&": "Write and.",
    "~": "Write not.",
    "!": "Write not.",
}


class Token(NamedTuple):
    kind: str
    text: str
    start: int


class Source(NamedTuple):
    """A formula, and its place in the problem, such as `plan.toml: subject_to[0]`."""

    text: str
    place: str

    def where(self, start: int) -> str:
        line_number, character = self.text.count("\n", 0, start) + 1, start - self.text.rfind("\n", 0, start)
        line = f"line {line_number}, " if "\n" in self.text else ""
        return f"{self.place}, {line}character {character}"

    def error(self, start: int, cause: str) -> ProblemError:
        line_start = self.text.rfind("\n", 0, start) + 1
        line_end = self.text.find("\n", start)
        first = max(line_start, start - 50)
        excerpt = self.text[first : min(start + 40, len(self.text) if line_end < 0 else line_end)]
        printable = "".join(letter if letter.isprintable() else " " for letter in excerpt)
        return ProblemError(f"{self.where(start)}: {cause}\n    {printable}\n    {' ' * (start - first)}^")

    def tokens(self) -> list[Token]:
        if len(self.text) > MAX_FORMULA_LENGTH:
            raise ProblemError(
                f"{self.place}: the formula has {len(self.text):,} characters, and the limit is "
                f"{MAX_FORMULA_LENGTH:,}. Vectors with sum or dot make long formulas short."
            )
        found = []
        for match in _TOKEN.finditer(self.text):
            if match.lastgroup == "stray":
                cause = f"{match[0]!r} has no meaning in a formula. {_MENDS.get(match[0], '')}"
                raise self.error(match.start(), cause.strip())
            if match.lastgroup != "blank":
                found.append(Token(str(match.lastgroup), match[0], match.start()))
        return [*found, Token("end", "", len(self.text.rstrip()))]
