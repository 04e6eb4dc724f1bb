"""The comparison as one HTML file, with no script and nothing to fetch."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from html import escape
from importlib.metadata import version
from importlib.resources import files

from ..stream.model import MAX_SIZE
from . import charts
from .comparison import BASELINE, Comparison, Study, amount, describe, percent

COSTLIEST_KEYS = 10
_LONGEST_KEY = 200
_ALLOWED = "default-src 'none'; style-src 'unsafe-inline'"
_TERMS = {
    "cost": "The weights of all loads, plus penalties for dropped requests and the cost of waiting. "
    "Where the trace gives no weights a load costs 1, or its size if that was asked for.",
    "lower bound": "No cache of this size can pay less, even one that knows the future. "
    "The best possible cost may be higher.",
    "guarded": "The default. It follows fast, and changes to paper if fast has cost over twice as much.",
    "fast": "Waits until a deadline so that one load serves many, and keeps what saves most for its space.",
    "paper": "The online algorithm of “Caching with Time Windows and Delays” (Gupta, Kumar, Panigrahi).",
    "lru": "Loads at once, and evicts the least recently used key.",
    "gdsf": "Loads at once, and evicts by frequency, weight and size.",
    "lru-wait": "As lru, but loads at the earliest deadline.",
    "gdsf-wait": "As gdsf, but loads at the earliest deadline.",
}


def build_report(name: str, study: Study, comparisons: Sequence[Comparison], bound_seconds: float) -> str:
    """The page for a trace called `name`. It is about the first capacity, and runs the trace some more."""
    main, requests = comparisons[0], study.requests
    seconds = requests[-1].time - requests[0].time
    patient = sum(request.deadline > request.time for request in requests)
    facts = [
        _count(len(requests), "request"),
        _count(len({request.key for request in requests}), "key"),
        _duration(seconds),
        f"{patient / len(requests):.0%} can wait",
    ]
    curve = comparisons if len(comparisons) > 1 else _with_neighbours(study, main, bound_seconds)
    terms = ["cost", *([] if main.bound is None else ["lower bound"]), *main.runs]
    body = [
        f"<h1>Cache cost of <bdi>{escape(name)}</bdi></h1>",
        f'<p class="quiet">{" · ".join(facts)}</p>',
        _headline(main),
        "<h2>Every policy</h2>",
        *map(_policy_table, comparisons),
        "<h2>Cost against capacity</h2>",
        "" if main.bound is None else "<p>No cache can reach the shaded area.</p>",
        _figure(charts.cost_by_capacity(curve, main.featured), "Each policy's cost at each capacity"),
        _over_time(main, seconds),
        _slack(study, main),
        _costliest_keys(main),
        "<h2>How to read this</h2><dl>",
        *(f"<dt>{term}</dt><dd>{_TERMS[term]}</dd>" for term in terms),
        f"</dl><footer>Made by duecache {version('duecache')} with seed {study.seed}. "
        "Each figure is a replay of the trace from an empty cache, in which loads take no time.</footer>",
    ]
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_ALLOWED}">',
            f"<title>Cache cost of {escape(name)}</title>\n<style>\n{style}</style>\n</head>\n<body><main>",
            *body,
            "</main></body>\n</html>\n",
        ]
    )


def _with_neighbours(study: Study, main: Comparison, bound_seconds: float) -> list[Comparison]:
    """One point is no curve: add half and twice the capacity, if the same requests fit there."""
    capacity, found = main.capacity, [main]
    for limit in (capacity.limit // 2, capacity.limit * 2):
        too_large = sum(request.size > limit for request in study.requests) if capacity.in_bytes else 0
        if 1 <= limit <= MAX_SIZE and too_large == main.too_large:
            found.append(study.compare(replace(capacity, limit=limit), list(main.runs), bound_seconds))
    return found


def _headline(main: Comparison) -> str:
    policy, cost, baseline = main.featured, main.cost(main.featured), main.cost(BASELINE)
    saving, most = main.saving(cost), None if main.bound is None else main.saving(main.bound)
    text = f"With room for {describe(main.capacity)}, LRU costs {amount(baseline)}."
    cards = [("", amount(baseline), "lru")]
    if policy != BASELINE:
        change = f"{percent(abs(saving))} {'less' if saving > 0 else 'more'}" if saving else amount(cost)
        text += f" The {policy} policy costs <b>{'the same' if cost == baseline else change}</b>."
        cards.append(("featured", amount(cost), policy))
    if main.bound is not None:
        text += f" No cache could save more than {percent(most)}." if most is not None else ""
        cards.append(("bound", amount(main.bound), "lower bound for any cache"))
    boxes = "".join(f'<div class="card {kind}"><b>{value}</b>{label}</div>' for kind, value, label in cards)
    return f'<p class="lead">{text}</p>\n<div class="cards">{boxes}</div>'


def _policy_table(comparison: Comparison) -> str:
    note = f"Left out as too large for this capacity: {_count(comparison.too_large, 'request')}."
    kinds = {comparison.featured: "featured", "lower bound": "bound"}
    headings, *rows = comparison.table()
    return (
        f"<h3>{describe(comparison.capacity)}</h3>\n"
        + (f'<p class="quiet">{note}</p>\n' if comparison.too_large else "")
        + _table(headings, ((kinds.get(row[0], ""), row) for row in rows))
    )


def _over_time(main: Comparison, seconds: float) -> str:
    if not seconds:
        return ""
    return (
        f"<h2>Cost over time</h2>\n<p>At {describe(main.capacity)}, from the first request to the last.</p>\n"
        + _figure(charts.cost_over_time(main, seconds), "The cost in each period of the trace")
    )


def _slack(study: Study, main: Comparison) -> str:
    heading, policy = "<h2>What more slack would save</h2>\n", main.featured
    costs = study.with_more_slack(main.capacity, policy)
    if not costs:
        return f"{heading}<p>The trace is too short to say, or has no deadlines.</p>"
    text = f"The cost of {policy} at {describe(main.capacity)}, if every deadline were later."
    if policy in ("lru", "gdsf"):
        text += " This policy never waits; the others can use the slack."
    return f"{heading}<p>{text}</p>\n" + _figure(
        charts.cost_by_slack(main, costs), "The cost with more slack"
    )


def _costliest_keys(main: Comparison) -> str:
    policies = list(dict.fromkeys([BASELINE, main.featured]))
    rows = [
        [
            key if len(key) <= _LONGEST_KEY else f"{key[:_LONGEST_KEY]}…",
            *(amount(main.runs[policy].load_cost_by_key[key]) for policy in policies),
        ]
        for key, _ in main.runs[BASELINE].load_cost_by_key.most_common(COSTLIEST_KEYS)
    ]
    return (
        f"<h2>The keys that cost LRU most</h2>\n<p>Their loads at {describe(main.capacity)}.</p>\n"
        + _table(["key", *policies], (("keys", row) for row in rows))
    )


def _table(headings: list[str], rows: Iterable[tuple[str, list[str]]]) -> str:
    """Rows are (class, cells). Every cell is text."""
    lines = ["<tr>" + "".join(f'<th scope="col">{escape(heading)}</th>' for heading in headings) + "</tr>"]
    for kind, cells in rows:
        lines.append(f'<tr class="{kind}">' + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>")
    return '<div class="wide"><table>\n' + "\n".join(lines) + "\n</table></div>"


def _figure(svg: str, description: str) -> str:
    return f'<figure role="img" aria-label="{escape(description)}">{svg}</figure>'


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _duration(seconds: float) -> str:
    scale, unit = charts.time_unit(seconds)
    return f"{seconds / scale:,.3g} {unit}"
