"""Cuts records into screened blocks that fit the processor's cache."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from quasigrad.problem.model import Problem
from quasigrad.problem.native.library import Entry
from quasigrad.problem.native.struct import Floats, Ints, Struct, address_of
from quasigrad.stream.records import as_columns, as_matrix, missing_numbers

_SCREEN = Entry("quasigrad.stream.intake_kernel", "screen")
_BLOCK_NUMBERS = 2**16
_SMALLEST_BLOCK = 8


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
            self.matrix, length = address_of(matrix), len(matrix)
        else:
            arrays = as_columns(frame, columns)
            self.matrix, length = 0, len(arrays[0])
            self.columns = np.array([array.ctypes.data for array in arrays], np.int64)
            self.strides = np.array([array.strides[0] // 8 for array in arrays], np.int64)
        # Bounded, so that a signal is handled soon even where steps are costly.
        longest = max(_SMALLEST_BLOCK, min(length, 4096, _BLOCK_NUMBERS // self.width))
        if longest > len(self.block):
            self.block = np.empty((longest, self.width))
        try:
            for start in range(0, length, longest):
                self.start, self.count = start, min(longest, length - start)
                if kept := _SCREEN(self):
                    yield self.kept_at, kept
        finally:
            if longest > _SMALLEST_BLOCK:  # a fleet has thousands of these
                self.block = np.empty((0, self.width))


def new_intake(problem: Problem) -> Intake:
    width, missing = len(problem.columns), missing_numbers(problem)
    if width:
        _SCREEN.address  # noqa: B018 - compile now, not at the first record
    return Intake(
        width=width,
        missing=missing,
        missing_count=len(missing),
        block=np.empty((0, width)),
        skipped=np.zeros(width, np.int64),
    )
