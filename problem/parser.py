"""Formulas in Python's expression syntax, parsed straight into a graph.

Python's own parser would refuse `lambda` as a name, and overflow its stack on long sums.
"""

import itertools
import math
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

from quasigrad.problem import graph, linear, shapes
from quasigrad.problem.errors import Misuse
from quasigrad.problem.graph import Node
from quasigrad.problem.scope import OVER_RECORDS, Scope, truth
from quasigrad.problem.shapes import Shaped, guarded, shaped
from quasigrad.problem.tokens import Source, Token

MAX_NESTING = 100
_SUMS = {"+": "add", "-": "subtract"}
_PRODUCTS = {"*": "multiply", "/": "divide", "//": "floor_divide", "%": "remainder"}
_RELATIONS = ("<=", ">=", "==", "<", ">", "!=")
_CONNECTIVES = ("and", "or", "not")
_MOST_DIGITS = 9  # of an index or a lag
_STRAY_TEXT = (
    "text in quotes has no meaning here: it only compares with a column that has levels. "
    "To read a column, give it a name under [data], and use that name."
)
Made = TypeVar("Made")
Args = TypeVarTuple("Args")


def parse_value(source: Source, scope: Scope) -> Node:
    parser = _Parser(source, scope)
    return guarded(parser.whole(parser.sum).node)


def parse_definition(source: Source, scope: Scope) -> Shaped:
    """A formula that may be a condition, and may read data outside any average. It is not yet guarded."""
    parser = _Parser(source, scope, per_record=True)
    return parser.whole(parser.condition)


def parse_constraint(source: Source, scope: Scope) -> tuple[Node, Node, bool]:
    """The lesser side, the greater side, and whether they must be equal."""
    parser = _Parser(source, scope)
    return parser.whole(parser.constraint)


class _Parser:
    def __init__(self, source: Source, scope: Scope, per_record: bool = False) -> None:
        self._source, self._scope = source, scope
        self._tokens = source.tokens()
        self._at = 0
        self._depth = 0
        self._aggregates_open = int(per_record)

    def whole(self, rule: Callable[[], Made]) -> Made:
        # What is wrong inside or around a function that does not exist would only mislead.
        for token, after in itertools.pairwise(self._tokens):
            if token.kind == "name" and after.text == "(" and token.text not in _CONNECTIVES:
                self._checked(token, self._scope.check_function, token.text)
        try:
            made = rule()
        except RecursionError:
            raise self._error("the formula and the definitions that it uses are nested too deeply.") from None
        if self._next.kind != "end":
            raise self._unexpected("an operator")
        return made

    def constraint(self) -> tuple[Node, Node, bool]:
        left = self.sum()
        relation = self._next
        if relation.text in ("<", ">"):
            raise self._error(f"a limit cannot be strict. Write {relation.text}=.")
        if not self._accept("<=", ">=", "=="):
            raise self._unexpected("<=, >= or ==")
        right = self.sum()
        if self._next.text in _RELATIONS:
            raise self._error("a constraint holds one comparison. Write two constraints.")
        sides = self._checked(relation, shapes.broadcast, [left, right])[0]
        lesser, greater = map(guarded, sides[::-1] if relation.text == ">=" else sides)
        return lesser, greater, relation.text == "=="

    def condition(self) -> Shaped:
        """`or` of `and` of negations. They share one rule, as each rule costs stack at each level."""
        either = both = None
        token = self._next
        while True:
            value = self._negation()
            both = value if both is None else self._combine(token, "and", _truth(both), _truth(value))
            if self._next.text != "and":
                either = both if either is None else self._combine(token, "or", _truth(either), _truth(both))
                if self._next.text != "or":
                    return either
                both = None
            token = self._take()

    def _negation(self) -> Shaped:
        """A chain of comparisons, after any number of `not`."""
        negations = 0
        while "not" not in self._scope.names and self._accept("not"):
            negations += 1
        left, chain = self._take() if self._next.kind == "text" else self.sum(), None
        while token := self._accept(*_RELATIONS):
            right = self._take() if self._next.kind == "text" else self.sum()
            sides = [self._as_number(left, right), self._as_number(right, left)]
            link = self._combine(
                token, token.text.replace(">", "<"), *sides[:: -1 if ">" in token.text else 1]
            )
            left, chain = right, link if chain is None else self._combine(token, "and", chain, link)
        value = chain or self._as_number(left, left)
        for _ in range(negations):
            value = shapes.combine("not", _truth(value))
        return value

    def _as_number(self, side: Shaped | Token, other: Shaped | Token) -> Shaped:
        if isinstance(side, Shaped):
            return side
        if not isinstance(other, Shaped):
            raise self._error(_STRAY_TEXT, side)
        return shaped(self._checked(side, self._scope.level, other.node, side.text[1:-1]))

    def sum(self) -> Shaped:
        value = self._product()
        while token := self._accept(*_SUMS):
            value = self._combine(token, _SUMS[token.text], value, self._product())
        return value

    def _product(self) -> Shaped:
        value = self._factor()
        while token := self._accept("@", *_PRODUCTS):
            if token.text == "@":
                value = self._checked(token, shapes.matmul, value, self._factor())
            else:
                value = self._combine(token, _PRODUCTS[token.text], value, self._factor())
        return value

    def _factor(self) -> Shaped:
        if self._depth > MAX_NESTING:
            raise self._error(f"the formula is nested deeper than the limit of {MAX_NESTING} levels.")
        self._depth += 1
        if self._next.text == "-" and self._number_stands_alone(self._at + 1):
            self._take()
            value = self._number(-1)  # a change of sign compiles nothing
        elif sign := self._accept("+", "-"):
            value = self._factor() if sign.text == "+" else shapes.combine("negate", self._factor())
        else:
            value = self._name(self._take()) if self._next.kind == "name" else self._atom()
            while self._accept("["):
                value = self._subscripts(value)
            if token := self._accept("**"):
                value = self._power(token, value)
        self._depth -= 1
        return value

    def _number_stands_alone(self, at: int) -> bool:
        return self._tokens[at].kind == "number" and self._tokens[at + 1].text not in ("**", "[")

    def _power(self, token: Token, base: Shaped) -> Shaped:
        if self._number_stands_alone(self._at) and float(self._next.text) == 2:
            self._take()
            return shapes.combine("square", base)
        return self._combine(token, "power", base, self._factor())

    def _atom(self) -> Shaped:
        if self._next.kind == "number":
            return self._number(1)
        if self._accept("("):
            value = self.condition()
            self._expect(")")
            return value
        if token := self._accept("["):
            items = [self.condition()]
            while self._accept(",") and self._next.text != "]":
                items.append(self.condition())
            self._expect("]")
            return self._checked(token, shapes.listed, items)
        if self._next.kind == "text":
            raise self._error(_STRAY_TEXT)
        raise self._unexpected("a number, a name or '('")

    def _number(self, sign: int) -> Shaped:
        if not math.isfinite(float(self._next.text)):
            raise self._error("this number is too large.")
        return Shaped(self._scope.constant([sign * float(self._take().text)]), ())

    def _name(self, token: Token) -> Shaped:
        scope, name = self._scope, token.text
        if not self._accept("("):
            node = self._checked(token, scope.look_up, name)
            if not self._aggregates_open and graph.reads_record(node):
                raise self._error(
                    f"{name!r} is data, with a value in every record. Put it inside mean(...) for the "
                    "average, cvar(..., level) for the worst share, or last(...) for the newest record.",
                    token,
                )
            return shaped(node, scope.shapes.get(name, ()))
        is_ours = name not in scope.user_functions
        if is_ours and name == "lag":
            return self._lag(token)
        self._aggregates_open += is_ours and name in OVER_RECORDS
        args: list[Shaped] = []
        while self._next.text != ")":
            args.append(self.condition())
            if not self._accept(","):
                break
        self._expect(")")
        self._aggregates_open -= is_ours and name in OVER_RECORDS
        return self._checked(token, scope.call_shaped, name, args)

    def _lag(self, token: Token) -> Shaped:
        value = self.condition()
        if not (self._accept(",") and self._next.text.isdecimal() and len(self._next.text) <= _MOST_DIGITS):
            raise self._error("lag takes a formula of data and a whole number of records, as in lag(u, 1).")
        records = int(self._take().text)
        self._expect(")")
        return Shaped(self._checked(token, self._scope.lag, value.node, records), value.shape)

    def _subscripts(self, value: Shaped) -> Shaped:
        token, subscripts = self._next, list[slice | Shaped]()
        for size in value.shape or (1,):
            if not subscripts or self._accept(","):
                subscripts.append(self._subscript(value, size))
        if self._next.text == ",":
            raise self._error(f"this is one index too many for {shapes.described(value.shape)}.")
        self._expect("]")
        if not value.shape and token.text != "0" and graph.COLUMN in value.node.reads:
            self._warn(
                token,
                "this indexes a single number, which gives that same number and not an earlier reading. "
                "For the record before, write lag(u, 1).",
            )
        return self._checked(token, shapes.indexed, value, subscripts)

    def _subscript(self, value: Shaped, size: int) -> slice | Shaped:
        token = self._next
        digits = self._at + (token.text == "-")
        is_plain = self._tokens[digits].text.isdecimal() and self._tokens[digits + 1].text in (":", ",", "]")
        if is_plain or token.text in (":", ",", "]"):
            parts = [self._bound(size)]
            while len(parts) < 3 and self._accept(":"):
                parts.append(self._bound(size))
            if len(parts) > 1:
                return slice(*parts)
            if parts[0] is None or parts[0] == size:
                raise self._error(f"the index must be from 0 to {size - 1}.", token)
            return Shaped(linear.known(parts[0] % size), ())
        index = self.condition()
        if self._next.text == ":":
            raise self._error("the ends of a slice are whole numbers, as in v[1:3].", token)
        if doubt := self._scope.doubt_about_index(value.node, index.node):
            self._warn(token, doubt)
        return self._checked(token, self._scope.subscript, index, size)

    def _bound(self, size: int) -> int | None:
        if self._next.text in (":", ",", "]"):
            return None
        sign = -1 if self._accept("-") else 1
        if not self._next.text.isdecimal():
            raise self._error("the ends of a slice are whole numbers, as in v[1:3].")
        if len(self._next.text) > _MOST_DIGITS or int(self._next.text) > size:
            raise self._error(f"the vector has size {size}, so an index must be from 0 to {size - 1}.")
        return sign * int(self._take().text)

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _take(self) -> Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _accept(self, *texts: str) -> Token | None:
        return self._take() if self._next.text in texts else None

    def _expect(self, text: str) -> None:
        if not self._accept(text):
            raise self._unexpected(repr(text))

    def _combine(self, token: Token, op: str, *values: Shaped) -> Shaped:
        return self._checked(token, shapes.combine, op, *values)

    def _checked(self, token: Token, make: Callable[[*Args], Made], *args: *Args) -> Made:
        """The result of `make`, with any fault of meaning placed at the token."""
        try:
            return make(*args)
        except Misuse as misuse:
            raise self._error(str(misuse), token) from None

    def _warn(self, token: Token, cause: str) -> None:
        self._scope.warnings.append(f"{self._source.where(token.start)}: {cause}")

    def _error(self, cause: str, token: Token | None = None) -> Exception:
        return self._source.error((token or self._next).start, cause)

    def _unexpected(self, wanted: str) -> Exception:
        token = self._next
        cause = f"expected {wanted}, but " + (f"found {token.text!r}." if token.text else "the formula ends.")
        if token.text in _RELATIONS:
            cause += " A limit belongs in subject_to. Put a condition in brackets, as in (a < b) * c."
        elif token.text == "if":
            cause += " Write where(a < b, c, d) for a choice."
        elif token.text in _CONNECTIVES:
            cause += " Write each limit as a constraint of its own, and put a condition in brackets."
        elif token.kind in ("name", "number") or token.text == "(":
            cause += " Write * for a product."
        return self._error(cause)


def _truth(value: Shaped) -> Shaped:
    return Shaped(truth(value.node), value.shape)
