"""The report's charts, as SVG. No text of the user's reaches matplotlib, which would read `$x$` as maths."""

import io
from collections.abc import Callable, Sequence
from itertools import pairwise

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from .comparison import BASELINE, PERIODS, Comparison, describe, percent

INK, MUTED, ACCENT, FLOOR = "#1d2733", "#5d6b7a", "#1463d8", "#0d8a5f"
_OTHERS = {"paper": "#8b5cc7", "fast": "#35b0d0", "gdsf": "#d08a1d", "gdsf-wait": "#d08a1d"}
_INCHES = {"broad": (8.6, 3.3), "narrow": (3.7, 3.1)}
_STYLE = {
    "svg.fonttype": "none",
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


def cost_by_capacity(curve: Sequence[Comparison], featured: str) -> str:
    """`curve` is by rising capacity. The policies that were run at all of them are drawn."""
    limits = [float(comparison.capacity.limit) for comparison in curve]
    policies = [policy for policy in curve[0].runs if all(policy in each.runs for each in curve)]

    def draw(axes: Axes, narrow: bool) -> None:
        for policy in sorted(policies, key=curve[-1].cost, reverse=True):
            _plot(axes, limits, [comparison.cost(policy) for comparison in curve], policy, featured, "o")
        if curve[0].bound is not None:
            bounds = [comparison.bound or 0 for comparison in curve]
            axes.plot(limits, bounds, color=FLOOR, marker="o", markersize=3.5, label="lower bound")
            axes.fill_between(limits, bounds, color=FLOOR, alpha=0.07, linewidth=0)
        axes.set_xscale("log")
        axes.minorticks_off()
        room, ticks = (limits[-1] / limits[0]) ** (1 / (4.5 if narrow else 10)), [curve[0].capacity]
        for each in curve[1:]:
            ticks += [each.capacity] if each.capacity.limit >= room * ticks[-1].limit else []
        labels = [describe(tick) if tick.in_bytes else f"{tick.limit:,}" for tick in ticks]
        axes.set_xticks([float(tick.limit) for tick in ticks], labels)
        _finish_costs(axes, narrow)

    return _chart("capacity" if curve[0].capacity.in_bytes else "capacity, in objects", "total cost", draw)


def cost_over_time(comparison: Comparison, seconds: float) -> str:
    scale, unit = time_unit(seconds)
    period = seconds / scale / PERIODS

    def draw(axes: Axes, narrow: bool) -> None:
        for policy in dict.fromkeys([BASELINE, comparison.featured]):
            costs = [
                (after - before) / period for before, after in pairwise([0, *comparison.runs[policy].spent])
            ]
            _plot(axes, [period * (n + 0.5) for n in range(PERIODS)], costs, policy, comparison.featured, "")
        axes.set_xlim(0, seconds / scale)
        _finish_costs(axes, narrow)

    return _chart(f"{unit} from the first request", f"cost per {unit[:-1]}", draw)


def saving_by_slack(comparison: Comparison, costs: dict[float, float]) -> str:
    savings = [comparison.saving(c) or 0 for c in (comparison.cost(comparison.featured), *costs.values())]

    def draw(axes: Axes, narrow: bool) -> None:
        names = ["none", *(f"{slack:g} s" for slack in costs)]
        bars = axes.bar(names, savings, 0.55, color=[ACCENT, *["#8ab2ee"] * len(costs)])
        axes.bar_label(bars, list(map(percent, savings)), padding=3)
        axes.set_ylim(1.2 * min(0, *savings), 1.2 * max(0.01, *savings))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.tick_params(labelleft=not narrow)

    return _chart("slack added to every deadline", "saving over lru", draw)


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
        linestyle=":" if policy.endswith("-wait") else "-",
        marker="" if policy.endswith("-wait") else marker,
        markersize=5 if policy == featured else 3,
        zorder=3 if policy == featured else 2,
    )


def _finish_costs(axes: Axes, narrow: bool) -> None:
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: _short(value)))
    columns = 3 if narrow else 8
    axes.figure.legend(loc="outside upper center", ncols=columns, columnspacing=1.1, handlelength=1.4)


def _short(value: float) -> str:
    """`2500000` as `2.5M`."""
    for suffix, scale in zip("PTGMk", (1e15, 1e12, 1e9, 1e6, 1e3), strict=True):
        if scale <= value < 1000 * scale:
            return f"{value / scale:.4g}{suffix}"
    return f"{value:.4g}"


def _chart(x_label: str, y_label: str, draw: Callable[[Axes, bool], None]) -> str:
    """The chart twice, for broad and for narrow screens. The style sheet shows one."""
    parts = []
    for shape, inches in _INCHES.items():
        # The salt keeps the ids apart: a shown chart must not borrow a clipping path from a hidden one.
        with matplotlib.style.context(["default", _STYLE, {"svg.hashsalt": shape}]):
            figure, svg = Figure(inches, layout="constrained"), io.StringIO()
            axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
            axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            draw(axes, shape == "narrow")
            figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
        parts.append(f'<svg class="{shape}"' + svg.getvalue().partition("<svg")[2])
    return "".join(parts)
