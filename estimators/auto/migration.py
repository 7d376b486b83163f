"""Opens the state that `auto` had in version 1 of the saved optimizer."""

import numpy as np

from quasigrad.problem.native.struct import Arrays

# What the records have taught, by the part that now holds it. The rest is measured again at the next check.
_HOMES = {
    "model/": ("totals", "fresh"),
    "pacing/": ("credit", "credited", "next_check", "next_thorough"),
    "refresh/smoothing/": ("widths", "rounding"),
    "refresh/step/": ("prices", "merit_weights", "penalty"),
    "sifter/": ("appraised", "sign_scales", "nearness", "centres", "precisions"),
    "survey/": ("distances", "dispersions"),
}
_RENAMED = {
    "model/here/x": "anchor/x",
    "model/here/sums": "anchor/sums",
    "model/here/rows": "anchor/rows",
    "pacing/began": "upset_at",
    "refresh/settled": "last_settled",
}


def is_version_1(saved: Arrays) -> bool:
    return "anchor/x" in saved


def from_version_1(saved: Arrays, fresh: Arrays) -> Arrays:
    """`fresh` is the state of a descent that has seen nothing, and supplies what version 1 lacks."""
    moved = {home + name: saved[name] for home, names in _HOMES.items() for name in names}
    renamed = {new: saved[old] for new, old in _RENAMED.items()}
    return fresh | moved | renamed | {"model/has_totals": np.array(int(saved["next_check"] > 0))}


def unbooked_cost(saved: Arrays, size: int, constraints: int) -> tuple[float, int]:
    """The cost and the count of the records since the last check, which version 1 booked at the next."""
    rows, terms, count = saved["anchor/rows"], saved["unpaid"], int(saved["unpaid_records"])
    averages = len(terms)
    surplus = terms + saved["fresh"][averages : 2 * averages] - count * saved["anchor/sums"][:averages]
    return float(count * rows[0] + rows[1 + constraints + size :][:averages] @ surplus), count
