"""The report's charts, as SVG. No text of the user's reaches matplotlib, which would read `$x$` as maths."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from .comparison import BASELINE, PERIODS, Comparison, amount, describe, percent

INK, MUTED, ACCENT, FLOOR = "#1d2733", "#5d6b7a", "#1463d8", "#0d8a5f"
_OTHERS = {"paper": "#8b5cc7", "fast": "#35b0d0", "gdsf": "#d08a1d", "gdsf-wait": "#d08a1d"}
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "duecache",
    "font.size": 10,
    "text.color": INK,
    "axes.edgecolor": "#c5ced8",
    "axes.labelcolor": MUTED,
    "axes.labelpad": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": "#e6ebf0",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "ytick.left": False,
    "legend.frameon": False,
}


def cost_by_capacity(comparisons: Sequence[Comparison], featured: str) -> str:
    ordered = sorted(comparisons, key=lambda comparison: comparison.capacity.limit)
    limits = [float(comparison.capacity.limit) for comparison in ordered]
    with _chart("capacity", "total cost") as (axes, svg):
        for policy in sorted(ordered[-1].runs, key=ordered[-1].cost, reverse=True):
            _plot(axes, limits, [comparison.cost(policy) for comparison in ordered], policy, featured, "o")
        if ordered[0].bound is not None:
            bounds = [comparison.bound or 0 for comparison in ordered]
            axes.plot(limits, bounds, color=FLOOR, marker="o", markersize=3.5, label="lower bound")
            axes.fill_between(limits, bounds, color=FLOOR, alpha=0.07, linewidth=0)
        axes.set_xscale("log")
        axes.minorticks_off()
        labelled = ordered[:: (len(ordered) + 5) // 6]
        axes.set_xticks([float(c.capacity.limit) for c in labelled], [describe(c.capacity) for c in labelled])
    return svg.getvalue()


def cost_over_time(comparison: Comparison, seconds: float) -> str:
    scale, unit = time_unit(seconds)
    period = seconds / scale / PERIODS
    with _chart(f"{unit} from the first request", f"cost per {unit[:-1]}") as (axes, svg):
        for policy in dict.fromkeys([BASELINE, comparison.featured]):
            costs = [
                (after - before) / period for before, after in pairwise([0, *comparison.runs[policy].spent])
            ]
            _plot(axes, [period * (n + 0.5) for n in range(PERIODS)], costs, policy, comparison.featured, "")
        axes.set_xlim(0, seconds / scale)
    return svg.getvalue()


def cost_by_slack(comparison: Comparison, costs: dict[float, float]) -> str:
    policy = comparison.featured
    heights = [comparison.cost(policy), *costs.values()]
    with _chart("slack added to every deadline", "total cost") as (axes, svg):
        bars = axes.bar(
            ["none", *(f"{slack:g} s" for slack in costs)], heights, 0.55, color=ACCENT, label=policy
        )
        changes = [f"\n{percent(cost / heights[0] - 1)}" if heights[0] else "" for cost in costs.values()]
        labels = [amount(cost) + change for cost, change in zip(heights, ["", *changes], strict=True)]
        axes.bar_label(bars, labels, padding=3)
        axes.margins(y=0.2)
    return svg.getvalue()


def time_unit(seconds: float) -> tuple[int, str]:
    """The unit in which to give this span, and its length in seconds."""
    units = [(86400, "days"), (3600, "hours"), (60, "minutes")]
    return next(((scale, unit) for scale, unit in units if seconds >= 3 * scale), (1, "seconds"))


def _plot(axes: Axes, x: list[float], y: list[float], policy: str, featured: str, marker: str) -> None:
    axes.plot(
        x,
        y,
        label=policy,
        color=ACCENT if policy == featured else _OTHERS.get(policy, INK),
        linewidth=2.6 if policy == featured else 1.2,
        linestyle="--" if policy.endswith("-wait") else "-",
        marker=marker,
        markersize=5 if policy == featured else 3,
        zorder=3 if policy == featured else 2,
    )


@contextmanager
def _chart(x_label: str, y_label: str) -> Iterator[tuple[Axes, io.StringIO]]:
    """Axes to draw on, and a buffer that holds the <svg> element afterwards."""
    with matplotlib.style.context(["default", _STYLE]):
        figure, svg = Figure((8.4, 3.6), layout="constrained"), io.StringIO()
        axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
        yield axes, svg
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: amount(value)))
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1))
        document = io.StringIO()
        figure.savefig(document, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    svg.write("<svg" + document.getvalue().partition("<svg")[2])
