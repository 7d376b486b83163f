"""Saving and loading, as an optimizer and a fleet share them."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

from quasigrad.problem.errors import QuasigradError, StateError
from quasigrad.problem.evaluate import UserFunction
from quasigrad.problem.model import Problem
from quasigrad.problem.native.struct import Arrays
from quasigrad.stream import snapshot

Functions = Mapping[str, UserFunction]


class Saveable(ABC):
    problem: Problem
    revision: int
    _seed: int

    @abstractmethod
    def _contents(self) -> tuple[dict[str, Any], Arrays]:
        """The subclass's own header entries, and the arrays."""

    @classmethod
    @abstractmethod
    def _from_contents(cls, problem: Problem, header: Mapping[str, Any], arrays: Arrays) -> Self: ...

    def snapshot(self) -> bytes:
        """All of the state, for `restore`."""
        own, arrays = self._contents()
        header = {
            "problem": self.problem.to_dict(),
            "origin": self.problem.origin,
            "functions": list(self.problem.functions),
            "seed": self._seed,
            "revision": self.revision,
        }
        return snapshot.pack(header | own, arrays)

    @classmethod
    def restore(cls, saved: bytes, *, functions: Functions | None = None, name: str = "the snapshot") -> Self:
        """The object that gave this snapshot. Code is never stored, so pass its `functions` again."""
        try:
            header, arrays = snapshot.unpack(saved)
            given = functions or {}
            if absent := [key for key in header["functions"] if key not in given]:
                raise StateError(f"it needs the function {absent[0]!r}. Pass it in `functions`")
            own = {key: given[key] for key in header["functions"]}
            problem = Problem(header["problem"], functions=own, origin=header["origin"])
            return cls._from_contents(problem, header, arrays)
        except (KeyError, TypeError, ValueError) as error:
            cause = error if isinstance(error, QuasigradError) else f"it is damaged ({error!r})"
            raise StateError(f"{name} cannot be opened: {str(cause).rstrip('.')}.") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a snapshot. A save that is cut short leaves the file as it was."""
        snapshot.write_atomically(path, self.snapshot())

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, functions: Functions | None = None) -> Self:
        return cls.restore(snapshot.read_file(path), functions=functions, name=str(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), self.snapshot(), self.problem.functions)


def _restore(kind: type[Saveable], saved: bytes, functions: Functions) -> Saveable:
    return kind.restore(saved, functions=functions)
