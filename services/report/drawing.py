"""Panels as SVG, drawn by Matplotlib. Text stays text, and is never read as mathtext."""

import io
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from quasigrad.problem.evaluate import Floats
from quasigrad.services.report.panels import Axis, Chart, Gauge, Gauges, Limits, Series, floats, number

COLOURS = ("#1f63b5", "#e08214", "#1b9470", "#8e5bb5", "#b8518b", "#6b7a1f", "#3aa6c9", "#8a5a3c")
INK, MUTED, RULE, LIMIT = "#1c2430", "#5d6878", "#e4e8ee", "#c23b32"
MOST_POINTS = 600  # in a series; a panel with many series gives each fewer
# The share of an axis in which a spike counts as early. If it is logarithmic: 100 records of 10,000.
_EARLY = {"linear": 0.15, "log": 0.5}
_WIDE_RATIO = 8  # beyond it, the lowest values would lie on the axis
_WIDTH, _HEIGHT = 5.4, 2.35
_STYLE: dict[str, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "quasigrad",
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.edgecolor": "#b9c1cc",
    "axes.labelcolor": MUTED,
    "axes.axisbelow": True,
    "grid.color": RULE,
    "ytick.left": False,
    "xtick.color": "#b9c1cc",
    **{f"{axis}tick.labelcolor": MUTED for axis in "xy"},
    **{f"axes.spines.{side}": False for side in ("top", "right", "left")},
}
_LOOKS: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.7},
    "marked": {"linewidth": 1.5, "marker": "o", "markersize": 3.5},
    "dots": {
        "linewidth": 0,
        "marker": "o",
        "markersize": 3.8,
        "markeredgewidth": 0,
        "alpha": 0.75,
        "zorder": 1.5,
    },
    "rings": {"linewidth": 0, "marker": "o", "markersize": 4.5, "markerfacecolor": "none"},
    "reference": {"linewidth": 1.3, "linestyle": (0, (4, 2)), "marker": "o", "markersize": 2},
}


def colours(chart: Chart) -> Iterator[str]:
    cycle = itertools.cycle(COLOURS)
    for series in chart.series:
        yield INK if series.style in ("reference", "rings") else next(cycle)


def svg(panel: Chart | Gauges) -> str:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of glyphs that Matplotlib's font lacks, and the browser's will have
        if isinstance(panel, Chart):
            figure = Figure((_WIDTH, _HEIGHT))
            _chart(figure.add_axes((0.115, 0.185, 0.835, 0.785)), panel)
        else:
            figure = Figure((_WIDTH, 0.52 * len(panel.rows)))
            _gauges(figure.add_axes((0.01, 0, 0.98, 1)), panel.rows)
        text = io.StringIO()
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", transparent=True, metadata=metadata)
    return "<svg" + text.getvalue().partition("<svg")[2]


def _chart(axes: Axes, chart: Chart) -> None:
    shown, settled = [], []
    for series, colour in zip(chart.series, colours(chart), strict=True):
        x, y = _thinned(series, chart.axis, MOST_POINTS // max(1, len(chart.series) // 2))
        y = np.where(y > 0, y, np.nan) if chart.scale == "log" else y
        look = _LOOKS["marked" if series.style == "line" and np.isfinite(y).sum() < 3 else series.style]
        (line,) = axes.plot(x, y, color=colour, **look)
        if len(x) > 60 and look["linewidth"]:
            line.set_marker("")
        shown.append(y[np.isfinite(y)])
        settled.append(y[np.isfinite(y) & _is_late(x, chart.axis)])
    for band in chart.bands:
        x, low, high = map(floats, band[1:])
        axes.fill_between(x, low, high, color=list(colours(chart))[band.of], alpha=0.16, linewidth=0)
        for kept in (shown, settled):  # early intervals are wide, so only the newest must be in view
            kept += [end[np.isfinite(end)][-1:] for end in (low, high)]
    values, late = np.concatenate(shown), np.concatenate(settled)
    axes.grid(axis="y")
    axes.margins(x=0.015)
    _horizontal_axis(axes, chart.axis)
    if not len(values):
        axes.set_yticks([])
        axes.text(0.5, 0.5, "no values", ha="center", color=MUTED, transform=axes.transAxes)
        return
    if chart.scale == "log":
        axes.set_yscale("log")
        least = max(values.min(), 1e-3 * np.quantile(values, 0.1, method="nearest"))
        axes.set_ylim(10 ** np.floor(np.log10(least) - 0.05), 10 ** np.ceil(np.log10(values.max()) + 0.05))
        axes.yaxis.set_major_locator(ticker.LogLocator(numticks=7))
    elif chart.scale == "symlog":
        flat = max(10 ** np.ceil(np.log10(np.abs(values).max()) - 3), 1e-3)
        axes.set_yscale("symlog", linthresh=flat)
        axes.set_ylim(min(2 * values.min(), -flat / 3), max(2 * values.max(), 1.2 * flat))
    elif chart.limits is None and len(late) and late.max() > _WIDE_RATIO * late.min() > 0:
        axes.set_yscale("log")  # a mean forgets a spike only slowly, so cutting off the start is not enough
        axes.set_ylim(late.min() / 1.5, 1.5 * min(values.max(), 2 * late.max()))
        axes.yaxis.set_major_locator(
            ticker.LogLocator(subs=(1, 3) if late.max() < 1e3 * late.min() else (1,))
        )
    else:
        axes.set_ylim(*_view(values, late, chart.limits))
        axes.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.minorticks_off()
    ticks = [tick for tick in axes.get_yticks() if axes.get_ylim()[0] <= tick <= axes.get_ylim()[1]]
    axes.set_yticks(ticks, [label + chart.unit for label in _distinct(ticks)])
    if chart.limits is not None:
        _mark_limits(axes, chart.limits)


def _horizontal_axis(axes: Axes, axis: Axis) -> None:
    low, high = axes.dataLim.intervalx
    if axis.scale == "log" and high > 30 * low > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(ticker.LogLocator(numticks=9))
    else:
        axes.xaxis.set_major_locator(
            ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=axis.whole, min_n_ticks=1)
        )
    axes.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: _short(value, 4)))
    axes.set_xlabel(axis.label, loc="right", labelpad=2)


def _place(x: Floats, axis: Axis) -> Floats:
    return np.log(np.maximum(x, 1)) if axis.scale == "log" else x


def _is_late(x: Floats, axis: Axis) -> Any:
    place = _place(x, axis)
    return place >= place[0] + _EARLY[axis.scale] * np.ptp(place) if len(x) and axis.settles else True


def _thinned(series: Series, axis: Axis, most: int) -> tuple[Floats, Floats]:
    """The lowest and highest point in each narrow stretch of the axis, so that no spike is lost."""
    x, y = floats(series.x), floats(series.y)
    if len(x) <= most:
        return x, y
    place = _place(x, axis)
    starts = np.unique(np.searchsorted(place, np.linspace(place[0], place[-1], most // 2)))
    kept = {0, len(x) - 1}
    for start, end in itertools.pairwise(starts):
        kept |= {start + y[start:end].argmin(), start + y[start:end].argmax()}
    return x[sorted(kept)], y[sorted(kept)]


def _view(values: Floats, settled: Floats, limits: Limits | None) -> tuple[float, float]:
    """All of the data, unless a wild start would flatten the rest."""
    low, high = values.min(), values.max()
    if len(settled) and (reach := 2 * max(np.ptp(settled), 0.1 * np.abs(settled).max())):
        low, high = max(low, settled.min() - reach), min(high, settled.max() + reach)
    near = (high - low) / 2
    for end in limits[:2] if limits else ():
        if limits and abs(end) < 1e150 and (limits.always or low - near <= end <= high + near):
            low, high = min(low, end), max(high, end)
    margin = max(0.1 * (high - low), 1e-4 * max(abs(low), abs(high))) or 1.0
    if limits and limits.always:  # so that rounding at a limit of 0 does not look like a violation
        margin = max(margin, 1e-9)
    return low - margin, high + margin


def _mark_limits(axes: Axes, limits: Limits) -> None:
    bottom, top = axes.get_ylim()
    for end, edge in ((limits.lower, bottom), (limits.upper, top)):
        if bottom < end < top:
            axes.axhline(end, color=LIMIT, linewidth=1, zorder=1.8)
            if limits.lower != limits.upper:
                axes.axhspan(end, edge, color=LIMIT, alpha=0.07, linewidth=0)


def _short(value: float, digits: int) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M")):
        if size <= abs(value) < 1e12:
            return f"{value / size:.{digits}g}{suffix}"
    return number(value, digits)


def _distinct(ticks: Sequence[float]) -> list[str]:
    """With as few digits as tell the ticks apart. A tick that is 0 but for rounding is 0."""
    gap = min(np.diff(ticks), default=0)
    exact = [0.0 if abs(tick) < 1e-6 * gap else tick for tick in ticks]
    for digits in range(3, 9):
        if all(
            abs(float(f"{tick:.{digits}g}") - tick) <= 0.01 * max(gap, 1e-9 * abs(tick)) for tick in exact
        ):
            break
    return [_short(tick, digits) for tick in exact]


def _gauges(axes: Axes, rows: Sequence[Gauge]) -> None:
    axes.set(xlim=(0, 1), ylim=(len(rows), 0))
    axes.axis("off")
    for row, (label, value, limits) in enumerate(rows):
        axes.text(0, row + 0.3, label, color=INK, va="center")
        axes.text(1, row + 0.3, number(value), color=COLOURS[0], va="center", ha="right", weight="bold")
        ends = [end for end in limits[:2] if abs(end) < 1e150]
        known = [*ends, *([value] if abs(value) < 1e150 else [])]
        low, high = min(known, default=0.0), max(known, default=0.0)
        margin = (
            0.12 * (high - low) if len(set(ends)) == 2 else max(0.5 * (high - low), 0.25 * abs(high), 1e-3)
        )
        lower, upper, mark = np.clip(
            (np.array([*limits[:2], value]) - low + margin) / (high - low + 2 * margin), 0, 1
        )
        bar: dict[str, Any] = {"y": row + 0.58, "height": 0.13, "linewidth": 0}
        axes.barh(width=1, color=LIMIT, alpha=0.13, **bar)
        axes.barh(left=lower, width=upper - lower, color="#d5dfec", **bar)
        for end, at in {limits.lower: lower, limits.upper: upper}.items():
            if end in ends:
                axes.vlines(at, row + 0.47, row + 0.69, color=LIMIT, linewidth=1.2)
                axes.text(at, row + 0.86, number(end), color=MUTED, size=8, ha="center", va="center")
        axes.plot(mark, row + 0.58, "o", color=COLOURS[0], markersize=6.5)
