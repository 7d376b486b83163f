"""Formulas in Python's expression syntax, parsed straight into a graph.

Python's own parser would refuse `lambda` as a name, and overflow its stack on long sums.
"""

import math

from quasigrad.problem import graph
from quasigrad.problem.errors import Misuse
from quasigrad.problem.graph import Node
from quasigrad.problem.scope import Scope, combine, truth
from quasigrad.problem.tokens import Source, Token

MAX_NESTING = 100
_SUMS = {"+": "add", "-": "subtract"}
_PRODUCTS = {"*": "multiply", "/": "divide"}
_RELATIONS = ("<=", ">=", "==", "<", ">", "!=")
_STRAY_TEXT = (
    "text in quotes has no meaning here: it only compares with a column that has levels. "
    "To read a column, give it a name under [data], and use that name."
)


def parse_value(source: Source, scope: Scope) -> Node:
    parser = _Parser(source, scope)
    node = parser.sum()
    parser.finish()
    return node


def parse_definition(source: Source, scope: Scope) -> Node:
    """A formula that may be a condition, and may read data outside any average."""
    parser = _Parser(source, scope, per_record=True)
    node = parser.condition()
    parser.finish()
    return node


def parse_constraint(source: Source, scope: Scope) -> tuple[Node, Node, bool]:
    """The lesser side, the greater side, and whether they must be equal."""
    parser = _Parser(source, scope)
    left = parser.sum()
    relation = parser.next
    if relation.text in ("<", ">"):
        raise parser.error(f"a limit cannot be strict. Write {relation.text}=.")
    if not parser.accept("<=", ">=", "=="):
        raise parser.unexpected("<=, >= or ==")
    right = parser.sum()
    if parser.next.text in _RELATIONS:
        raise parser.error("a constraint holds one comparison. Write two constraints.")
    parser.finish()
    parser.combine(relation, "subtract", left, right)
    return (right, left, False) if relation.text == ">=" else (left, right, relation.text == "==")


class _Parser:
    def __init__(self, source: Source, scope: Scope, per_record: bool = False) -> None:
        self._source, self._scope = source, scope
        self._tokens = source.tokens()
        self._at = 0
        self._depth = 0
        self._aggregates_open = int(per_record)

    @property
    def next(self) -> Token:
        return self._tokens[self._at]

    def accept(self, *texts: str) -> Token | None:
        return self._take() if self.next.text in texts else None

    def error(self, cause: str, token: Token | None = None) -> Exception:
        return self._source.error((token or self.next).start, cause)

    def unexpected(self, wanted: str) -> Exception:
        token = self.next
        cause = f"expected {wanted}, but " + (f"found {token.text!r}." if token.text else "the formula ends.")
        if token.text in _RELATIONS:
            cause += " A limit belongs in subject_to. Put a condition in brackets, as in (a < b) * c."
        elif token.text == "if":
            cause += " Write where(a < b, c, d) for a choice."
        elif token.text in ("and", "or"):
            cause += " Write each limit as a constraint of its own, and put a condition in brackets."
        elif token.kind in ("name", "number") or token.text == "(":
            cause += " Write * for a product."
        return self.error(cause)

    def finish(self) -> None:
        if self.next.kind != "end":
            raise self.unexpected("an operator")

    def combine(self, token: Token, op: str, *args: Node) -> Node:
        try:
            return combine(op, *args)
        except Misuse as misuse:
            raise self.error(str(misuse), token) from None

    def condition(self) -> Node:
        node = self._conjunction()
        while token := self.accept("or"):
            node = self.combine(token, "or", truth(node), truth(self._conjunction()))
        return node

    def _conjunction(self) -> Node:
        node = self._negation()
        while token := self.accept("and"):
            node = self.combine(token, "and", truth(node), truth(self._negation()))
        return node

    def _negation(self) -> Node:
        count = 0
        while "not" not in self._scope.names and self.accept("not"):
            count += 1
        node = self._comparison()
        return graph.apply("not", truth(node)) if count % 2 else truth(node) if count else node

    def _comparison(self) -> Node:
        left, chain = self._comparand(), None
        while token := self.accept(*_RELATIONS):
            right = self._comparand()
            sides = [self._as_number(left, right), self._as_number(right, left)]
            link = self.combine(
                token, token.text.replace(">", "<"), *sides[:: -1 if ">" in token.text else 1]
            )
            left, chain = right, link if chain is None else self.combine(token, "and", chain, link)
        return chain or self._as_number(left, left)

    def _comparand(self) -> Node | Token:
        return self._take() if self.next.kind == "text" else self.sum()

    def _as_number(self, side: Node | Token, other: Node | Token) -> Node:
        if isinstance(side, Node):
            return side
        if not isinstance(other, Node):
            raise self.error(_STRAY_TEXT, side)
        try:
            return self._scope.level(other, side.text[1:-1])
        except Misuse as misuse:
            raise self.error(str(misuse), side) from None

    def sum(self) -> Node:
        node = self._product()
        while token := self.accept(*_SUMS):
            node = self.combine(token, _SUMS[token.text], node, self._product())
        return node

    def _take(self) -> Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(repr(text))

    def _product(self) -> Node:
        node = self._factor()
        while token := self.accept(*_PRODUCTS):
            node = self.combine(token, _PRODUCTS[token.text], node, self._factor())
        return node

    def _factor(self) -> Node:
        if self._depth > MAX_NESTING:
            raise self.error(f"the formula is nested deeper than the limit of {MAX_NESTING} levels.")
        self._depth += 1
        if self.next.text == "-" and self._number_stands_alone(self._at + 1):
            node = self._scope.constant([self._signed_number()])  # a change of sign compiles nothing
        elif sign := self.accept("+", "-"):
            node = self._factor() if sign.text == "+" else -self._factor()
        else:
            node = self._atom()
            while self.accept("["):
                node = self._subscript(node)
            if token := self.accept("**"):
                node = self._power(token, node)
        self._depth -= 1
        return node

    def _number_stands_alone(self, at: int) -> bool:
        return self._tokens[at].kind == "number" and self._tokens[at + 1].text not in ("**", "[")

    def _power(self, token: Token, base: Node) -> Node:
        if self._number_stands_alone(self._at) and float(self.next.text) == 2:
            self._take()
            return graph.apply("square", base)
        return self.combine(token, "power", base, self._factor())

    def _atom(self) -> Node:
        if self.next.kind == "number":
            return self._scope.constant([self._signed_number()])
        if self.next.kind == "name":
            return self._name(self._take())
        if self.accept("("):
            node = self.condition()
            self._expect(")")
            return node
        if self.accept("["):
            numbers = [self._signed_number()]
            while self.accept(",") and self.next.text != "]":
                numbers.append(self._signed_number())
            self._expect("]")
            return self._scope.constant(numbers)
        if self.next.kind == "text":
            raise self.error(_STRAY_TEXT)
        raise self.unexpected("a number, a name or '('")

    def _signed_number(self) -> float:
        sign = self.accept("-", "+")
        if self.next.kind != "number":
            raise self.error("a list in a formula holds plain numbers only.")
        value = float(self.next.text)
        if not math.isfinite(value):
            raise self.error("this number is too large.")
        self._take()
        return -value if sign and sign.text == "-" else value

    def _name(self, token: Token) -> Node:
        try:
            if token.text == "lag" and "lag" not in self._scope.user_functions and self.accept("("):
                return self._lag()
            if self.accept("("):
                return self._scope.call(token.text, self._arguments(token.text))
            node = self._scope.look_up(token.text)
        except Misuse as misuse:
            raise self.error(str(misuse), token) from None
        if not self._aggregates_open and graph.reads_record(node):
            raise self.error(
                f"{token.text!r} is data, with a value in every record. Put it inside mean(...) for the "
                "average, cvar(..., level) for the worst share, or last(...) for the newest record.",
                token,
            )
        return node

    def _arguments(self, function: str) -> list[Node]:
        over_records = function in ("mean", "cvar", "last")
        self._aggregates_open += over_records
        args: list[Node] = []
        while self.next.text != ")":
            args.append(self.condition())
            if not self.accept(","):
                break
        self._expect(")")
        self._aggregates_open -= over_records
        return args

    def _lag(self) -> Node:
        value = self.condition()
        if not self.accept(",") or not self.next.text.isdecimal() or len(self.next.text) > 9:
            raise self.error("lag takes a formula of data and a whole number of records, as in lag(u, 1).")
        records = int(self._take().text)
        self._expect(")")
        return self._scope.lag(value, records)

    def _subscript(self, vector: Node) -> Node:
        token = self.next
        parts = [self._index(vector.size)]
        while len(parts) < 3 and self.accept(":"):
            parts.append(self._index(vector.size))
        self._expect("]")
        if len(parts) > 1:
            part = slice(*parts)
        elif parts[0] is None or parts[0] == vector.size:
            raise self.error(f"the index must be from 0 to {vector.size - 1}.", token)
        else:
            part = slice(parts[0], parts[0] + 1 or None)
        if part.step == 0 or not range(vector.size)[part]:
            raise self.error("this slice is empty.", token)
        return graph.select(vector, part)

    def _index(self, size: int) -> int | None:
        if self.next.text in (":", "]"):
            return None
        sign = -1 if self.accept("-") else 1
        if not self.next.text.isdecimal():
            raise self.error("an index is a whole number, as in v[0] or v[1:3].")
        if len(self.next.text) > 9 or int(self.next.text) > size:
            raise self.error(f"the vector has size {size}, so an index must be from 0 to {size - 1}.")
        return sign * int(self._take().text)
