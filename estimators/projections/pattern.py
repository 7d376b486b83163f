"""Splits a table of constraints into groups that share no variable, each ordered to factorise cheaply."""

import numpy as np

from quasigrad.estimators.projections.coefficients import Table
from quasigrad.estimators.projections.structs import L1_BALL, Pattern
from quasigrad.problem.model import Problem
from quasigrad.problem.native.struct import Ints

MAX_DENSE_ROWS = 2000
_LONG_ROW = 32


def arrange(problem: Problem, table: Table) -> tuple[Pattern, int]:
    """Reorder the table. Returns its pattern, and the most room that a group's Cholesky factor can need."""
    lengths = np.bincount(table.row, minlength=len(table.kind))
    is_bound = (lengths == 1) & (table.kind < L1_BALL)
    group, place = _groups(problem.size, table, lengths, is_bound)
    order = np.lexsort((place, group, ~is_bound))
    table.reorder(order)
    bounds = int(is_bound.sum())
    _, firsts, group = np.unique(group[order][bounds:], return_index=True, return_inverse=True)
    row, column = table.row[bounds:] - bounds, table.column[bounds:]
    members = np.unique(group[row] * problem.size + column)
    pattern = Pattern(
        size=problem.size,
        bounds=bounds,
        groups=len(firsts),
        own_lower=problem.lower,
        own_upper=problem.upper,
        kind=table.kind,
        start=np.append(0, np.cumsum(lengths[order])),
        column=table.column,
        sibling=_rings(table),
        group_start=np.append(firsts + bounds, len(order)),
        member_start=np.searchsorted(members, np.arange(len(firsts) + 1) * problem.size),
        member=members % problem.size,
    )

    earliest, first = np.full(problem.size, len(group)), np.arange(len(group))
    np.minimum.at(earliest, column, row)
    np.minimum.at(first, row, earliest[column])
    room = np.bincount(group, np.arange(len(group)) - first, minlength=1)
    if room.max() > MAX_DENSE_ROWS * (MAX_DENSE_ROWS - 1) // 2:
        tied = table.formula[bounds:][group == room.argmax()]
        raise problem.error(
            f"subject_to[{tied.max()}]",
            f"{len(tied):,} rows are tied to one another by the variables they share, and the limit is "
            f"{MAX_DENSE_ROWS:,}. Only rows that each overlap a few others, as in a chain, can be more.",
        )
    return pattern, int(room.max())


def _groups(size: int, table: Table, lengths: Ints, is_bound: Ints) -> tuple[Ints, Ints]:
    """For each constraint, a label for its group and a key for its place there."""
    count, counted = len(lengths), ~is_bound[table.row]
    if not np.any(np.bincount(table.column[counted]) > 1):
        return np.arange(count), np.arange(count)
    from scipy.sparse import csgraph, csr_array

    def links(entries: Ints) -> csr_array:
        ends = table.row[entries], count + table.column[entries]
        one_way = csr_array((np.ones(len(ends[0])), ends), shape=(count + size, count + size))
        return one_way + one_way.T

    group = csgraph.connected_components(links(counted), directed=False)[1]
    # A long row would widen the band of all the others. Placed last, it costs only its own line.
    long = lengths > _LONG_ROW
    banded = csgraph.reverse_cuthill_mckee(links(counted & ~long[table.row]), symmetric_mode=True)
    return group[:count], np.where(long, count + size + lengths, np.argsort(banded)[:count])


def _rings(table: Table) -> Ints:
    entries = np.flatnonzero(table.kind[table.row] == L1_BALL)
    entries = entries[np.argsort(table.column[entries], kind="stable")]
    columns = table.column[entries]
    following = np.arange(1, len(entries) + 1)
    is_last = following == np.searchsorted(columns, columns, side="right")
    sibling = np.zeros(len(table.row), dtype=np.int64)
    sibling[entries] = entries[np.where(is_last, np.searchsorted(columns, columns), following)]
    return sibling
