"""The kernel that gathers records into rows and drops those that lack a value."""

from quasigrad.problem.native.primitives import address_of, at, copy, dot, entry, floats_at, kernel
from quasigrad.problem.native.struct import Floats
from quasigrad.stream.intake import Intake
from quasigrad.stream.records import WILD


@kernel
def _gather(intake: Intake) -> None:
    """Four columns at a time, so that each line of the block is written in few visits."""
    width, count, block, strides = intake.width, intake.count, intake.block, intake.strides
    for group in range(width // 4):
        j = 4 * group
        sa, sb, sc, sd = strides[j], strides[j + 1], strides[j + 2], strides[j + 3]
        a = at(floats_at(intake.columns[j]), intake.start * sa)
        b = at(floats_at(intake.columns[j + 1]), intake.start * sb)
        c = at(floats_at(intake.columns[j + 2]), intake.start * sc)
        d = at(floats_at(intake.columns[j + 3]), intake.start * sd)
        for r in range(count):
            row = at(block, r * width + j)
            row[0], row[1], row[2], row[3] = a[r * sa], b[r * sb], c[r * sc], d[r * sd]
    for j in range(width - width % 4, width):
        stride = strides[j]
        column = at(floats_at(intake.columns[j]), intake.start * stride)
        for r in range(count):
            block[r * width + j] = column[r * stride]


@kernel
def _first_fault(intake: Intake, row: Floats) -> int:
    for j in range(intake.width):
        if not abs(row[j]) < WILD:
            return j
        for index in range(intake.missing_count):
            if row[j] == intake.missing[index]:
                return j
    return -1


@kernel
def _is_clean(intake: Intake, rows: Floats) -> bool:
    length = intake.count * intake.width
    found = 0
    for index in range(intake.missing_count):
        marker = intake.missing[index]
        for position in range(length):
            found += rows[position] == marker
    return bool(found == 0 and dot(rows, rows, length) < 0.5 * WILD * WILD)


@entry
def screen(intake: Intake) -> int:
    width = intake.width
    rows = at(floats_at(intake.matrix), intake.start * width) if intake.matrix else intake.block
    if not intake.matrix:
        _gather(intake)
    if _is_clean(intake, rows):
        intake.kept_at = address_of(rows)
        return intake.count
    kept = 0
    for r in range(intake.count):
        fault = _first_fault(intake, at(rows, r * width))
        if fault < 0:
            copy(at(rows, r * width), at(intake.block, kept * width), width)
            kept += 1
        else:
            intake.skipped[fault] += 1
    intake.kept_at = address_of(intake.block)
    return kept
