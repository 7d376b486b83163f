"""Cuts records into screened blocks that fit the processor's cache."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from quasigrad.problem.model import Problem
from quasigrad.problem.native.library import Entry
from quasigrad.problem.native.struct import Floats, Ints, Struct
from quasigrad.stream.records import as_columns, as_matrix, missing_numbers

_SCREEN = Entry("quasigrad.stream.intake_kernel", "screen")
_BLOCK_NUMBERS = 2**16


class Intake(Struct):
    width: int
    missing: Floats
    missing_count: int
    skipped: Ints  # by column

    matrix: int  # the address of C-ordered rows; 0 to read separate columns
    columns: Ints
    strides: Ints
    start: int
    count: int
    block: Floats
    kept_at: int  # the address of the usable rows: in `block`, or in the matrix if all were usable

    def blocks(self, frame: Any, columns: tuple[str, ...]) -> Iterator[tuple[int, int]]:
        """The address and the number of each block's usable rows, valid until the next is asked for."""
        matrix = as_matrix(frame, columns)
        if matrix is not None:
            self.matrix, length = matrix.ctypes.data, len(matrix)
        else:
            arrays = as_columns(frame, columns)
            self.matrix, length = 0, len(arrays[0])
            self.columns = np.array([array.__array_interface__["data"][0] for array in arrays], np.int64)
            self.strides = np.array([array.strides[0] // 8 for array in arrays], np.int64)
        # Bounded, so that a signal is handled soon even where steps are costly.
        longest = max(8, min(length, 4096, _BLOCK_NUMBERS // self.width))
        self.block = block = np.empty((longest, self.width))
        try:
            for start in range(0, length, longest):
                self.start, self.count = start, min(longest, length - start)
                if kept := _SCREEN(self):
                    yield self.kept_at, kept
        finally:
            self.block = block[:0].copy()


def new_intake(problem: Problem) -> Intake:
    width, missing = len(problem.columns), missing_numbers(problem)
    if width:
        _SCREEN.address  # noqa: B018 - compile now, not at the first record
    return Intake(width=width, missing=missing, missing_count=len(missing), skipped=np.zeros(width, np.int64))
