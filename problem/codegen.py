"""Numba source for graphs: a statement for each scalar and a loop for each vector.

The source holds sizes, offsets and the code of our own operations. Users' names and numbers never
reach it. Every function has the signature that `native.primitives.run` calls.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

from quasigrad.problem import graph
from quasigrad.problem.derivatives import Block, jacobian
from quasigrad.problem.functions import FUNCTIONS
from quasigrad.problem.graph import Node

# Where each kind of leaf is read: an argument of the generated function, and an offset into it.
Places = Mapping[str, tuple[str, int]]
FUNCTION_ADDRESSES = "function_addresses"
_MOST_HELD = 64

_HEADER = """import math

import numpy as np

from quasigrad.problem.native.primitives import (
    at, axpy, call_user, choose, clip, clipped_axpy, copy, dot, fill, generated, greater, lesser, on_stack,
    power, total,
)
"""


class Module:
    """Source text in the making. `work` is the scratch length that its functions need."""

    def __init__(self, places: Places, row_length: int) -> None:
        self.places = {graph.COLUMN: ("row", 0), **places}
        self.row_length = row_length
        self.work = 0
        self.tables: dict[tuple[int, ...], str] = {}
        self.names: list[str] = []
        self._functions: list[list[str]] = []

    def function(self, name: str) -> "Body":
        self.names.append(name)
        body = Body(self, name)
        self._functions.append(body.lines)
        return body

    def source(self) -> str:
        tables = [f"{name} = np.array({list(index)})" for index, name in self.tables.items()]
        return "\n\n".join([_HEADER, *tables, *map("\n".join, self._functions)]) + "\n"

    def add_sums(
        self,
        name: str,
        roots: Sequence[Node],
        extras: Sequence[Node] = (),
        widths: Mapping[str, int] | None = None,
    ) -> None:
        """Add `name`, which for each of `count` rows adds weight times [roots, extras, Jacobian] to `out`.

        The Jacobian is that of the roots, by rows, with the leaf kinds of `widths` as its columns. The
        function returns the number of rows done, and stops before one that gives a root no finite value.
        """
        body = self.function(name)
        body.open_rows()
        body.write("weight = weights[r]")
        body.write("check = 0.0")
        for root in roots:
            body.each(root.size, [root], lambda value: f"check += {value} * 0.0")
        body.write("if check != 0.0:")
        body.write("    break")
        position = 0
        for node in [*roots, *extras]:
            body.add_to("out", position, node, node.size, "weight")
            position += node.size
        first_column = dict(zip(widths or {}, _running_sums((widths or {}).values()), strict=False))
        width = sum((widths or {}).values())
        for root in roots:
            for block in jacobian(root, first_column):
                body.add_block("out", block, root.size, position + first_column[block.leaf.op], width)
            position += root.size * width
        body.close_rows()

    def add_values(self, name: str, nodes: Sequence[Node]) -> None:
        """Add `name`, which writes each component of the nodes to `out`, as a line with a value a row."""
        body = self.function(name)
        body.open_rows()
        for node, start in zip(nodes, _running_sums(node.size for node in nodes), strict=False):
            line = f"({start} + i)" if node.size > 1 else start
            body.each(node.size, [node], f"out[r + count * {line}] = {{}}".format)
        body.close_rows()


def _running_sums(sizes: Iterable[int]) -> list[int]:
    sums = [0]
    for size in sizes:
        sums.append(sums[-1] + size)
    return sums


class Body:
    """The statements of one function. Scalars are computed once; vectors, inside the loops that use them."""

    def __init__(self, module: Module, name: str) -> None:
        self._module = module
        self.lines = ["@generated", f"def {name}(x, given, averages, rows, weights, count, out, work):"]
        self._indent = 1
        self._scalars: dict[Node, str] = {}
        self._call_slopes: dict[Node, int] = {}
        self._write_backs: list[str] = []
        self._locals = 0
        self._work = 0

    def write(self, line: str) -> None:
        self.lines.append("    " * self._indent + line)

    def open(self, line: str) -> None:
        self.write(line)
        self._indent += 1

    def close(self) -> None:
        self._indent -= 1

    def hold(self, name: str, length: int, changed: bool = False) -> None:
        """Work on a copy of a short argument. Nothing can overlap the copy, so it may live in registers."""
        if length <= _MOST_HELD:
            self.write(f"outside_{name}, {name} = {name}, on_stack({length})")
            self.write(f"copy(outside_{name}, {name}, {length})")
            if changed:
                self._write_backs.append(f"copy({name}, outside_{name}, {length})")

    def open_rows(self) -> None:
        """Start the loop over the rows, which `break` leaves."""
        self.write("done = 0")
        self.open("for r in range(count):")
        self.write(f"row = at(rows, r * {self._module.row_length})")

    def close_rows(self) -> None:
        """End that loop, and return the number of rows done."""
        self.write("done += 1")
        self.close()
        for line in [*self._write_backs, "return done"]:
            self.write(line)

    def reserve(self, size: int) -> int:
        self._work += size
        self._module.work = max(self._module.work, self._work)
        return self._work - size

    def scalar(self, node: Node) -> str:
        """Compute every scalar at or under the node, and return its own name if it is one."""
        for under in graph.ordered([node], lambda other: other not in self._scalars):
            if under.size == 1 and under not in self._scalars:
                self._scalars[under] = (
                    self._reduce(under) if under.op in graph.REDUCTIONS else self._value(under)
                )
        return self._scalars.get(node, "")

    def each(self, size: int, nodes: Sequence[Node], statement: Callable[..., str], loop: str = "i") -> None:
        """Write the statement, given the nodes' values, for each index from 0 to `size`."""
        for node in nodes:
            self.scalar(node)
        if size == 1:
            self.write(statement(*(self._scalars[node] for node in nodes)).replace(f" + {loop}]", "]"))
            return
        self.open(f"for {loop} in range({size}):")
        self.write(statement(*self._elements(nodes, loop)))
        self.close()

    def add_to(self, target: str, start: int | str, node: Node, size: int, factor: str) -> None:
        """target[start : start + size] += factor * node."""
        scale, vector = self.scaled_leaf(node)
        if vector is None:
            self.each(size, [node], lambda value: f"{target}[{start} + i] += {factor} * {value}")
        else:
            self.write(f"axpy({' * '.join([factor, *scale])}, {vector}, at({target}, {start}), {size})")

    def add_block(self, target: str, block: Block, height: int, start: int, width: int) -> None:
        leaf, down, across = block
        if across is None:
            column = self._position(leaf.index, "i")
            self.each(
                height,
                [down],
                lambda value: f"{target}[{start} + {width} * i + {column}] += weight * {value}",
            )
            return
        self.scalar(down)
        self.scalar(across)
        corner = str(start)
        if height > 1:
            self.open(f"for j in range({height}):")
            corner = f"{start} + {width} * j"
        factor = "weight" if down is graph.ONE else f"weight * {self._elements([down], 'j')[0]}"
        if is_run(leaf):
            self.add_to(target, f"{corner} + {leaf.index[0]}", across, leaf.size, factor)
        else:
            column = self._position(leaf.index, "i")
            self.each(
                leaf.size, [across], lambda value: f"{target}[{corner} + {column}] += {factor} * {value}"
            )
        if height > 1:
            self.close()

    def scaled_leaf(self, node: Node) -> tuple[list[str], str | None]:
        """The node as scalar factors times a stretch of memory, where it is that."""
        factors = []
        while node.size > 1 and node.op in ("multiply", "negate"):
            if node.op == "negate":
                factor, node = "-1.0", node.args[0]
            elif min(arg.size for arg in node.args) == 1:
                scale, node = sorted(node.args, key=lambda arg: arg.size)
                factor = self.scalar(scale)
            else:
                break
            factors.append(factor)
        return factors, self._pointer(node) if node.size > 1 else None

    def _pointer(self, node: Node) -> str | None:
        if node.op not in self._module.places or not is_run(node):
            return None
        array, offset = self._module.places[node.op]
        return f"at({array}, {offset + node.index[0]})"

    def _stored(self, vector: Node) -> str:
        if pointer := self._pointer(vector):
            return pointer
        start = self.reserve(vector.size)
        self.each(vector.size, [vector], lambda value: f"work[{start} + i] = {value}")
        return f"at(work, {start})"

    def _reduce(self, node: Node) -> str:
        vector = node.args[0]
        if node.op == "call":
            return self._call(node)
        if node.op in ("largest", "largest_at"):
            best, where = self._assign("-math.inf"), self._assign("0.0")
            update = "{1} = choose({2} > {0}, float(i), {1}); {0} = greater({2}, {0})"
            self.each(vector.size, [vector], lambda value: update.format(best, where, value))
            return best if node.op == "largest" else where
        if node.op == "norm":
            stored = self._stored(vector)
            return self._assign(f"math.sqrt(dot({stored}, {stored}, {vector.size}))")
        if vector.op == "multiply" and vector.args[0].size == vector.args[1].size:
            left, right = map(self._stored, vector.args)
            return self._assign(f"dot({left}, {right}, {vector.size})")
        return self._assign(f"total({self._stored(vector)}, {vector.size})")

    def _call(self, node: Node) -> str:
        size = sum(arg.size for arg in node.args)
        packed, slopes = self.reserve(size), self.reserve(size)
        for arg, start in zip(node.args, _running_sums(arg.size for arg in node.args), strict=False):
            self.each(arg.size, [arg], f"work[{packed + start} + i] = {{}}".format)
        self.write(f"fill(at(work, {slopes}), 0.0, {size})")
        self._call_slopes[node] = slopes
        array, offset = self._module.places[FUNCTION_ADDRESSES]
        address = f"{array}[{offset + int(node.detail)}]"
        return self._assign(f"call_user({address}, at(work, {packed}), at(work, {slopes}), {size})")

    def _elements(self, nodes: Sequence[Node], loop: str) -> list[str]:
        names: dict[Node, str] = {}
        for node in graph.ordered(nodes, lambda other: other.size > 1):
            names[node] = self._scalars[node] if node.size == 1 else self._value(node, names, loop)
        return [names[node] for node in nodes]

    def _value(self, node: Node, names: Mapping[Node, str] | None = None, loop: str = "i") -> str:
        if node.op == graph.LITERAL:
            return f"({node.detail!r})"
        if node.op in FUNCTIONS:
            args = ((names or self._scalars)[arg] for arg in node.args)
            return self._assign(FUNCTIONS[node.op].code.format(*args))
        position = self._position(node.index, loop)
        if node.op == graph.POSITION:
            return self._assign(f"float({position})")
        array, offset = (
            ("work", self._call_slopes[node.args[0]]) if node.args else self._module.places[node.op]
        )
        place = offset + node.index[0] if node.size == 1 else f"{offset} + {position}"
        return self._assign(f"{array}[{place}]")

    def _position(self, index: graph.Index, loop: str) -> str:
        if isinstance(index, range):
            return f"{index.start} + {loop}" if index.step == 1 else f"{index.start} + {index.step} * {loop}"
        tables = self._module.tables
        return tables.setdefault(index, f"INDEX{len(tables)}") + f"[{loop}]"

    def _assign(self, expression: str) -> str:
        self._locals += 1
        self.write(f"v{self._locals} = {expression}")
        return f"v{self._locals}"


def is_run(leaf: Node) -> bool:
    return isinstance(leaf.index, range) and leaf.index.step == 1
