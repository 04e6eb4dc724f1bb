"""The comparison as one HTML file, with no script and nothing to fetch."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from html import escape
from importlib.metadata import version
from importlib.resources import files

from . import charts
from .comparison import BASELINE, Comparison, against_lru, describe, percent
from .study import Study

Spell = Callable[[float], str]
"""Writes a cost."""

_UNIX_TIMES = (1e9, 4e9)  # From 2001 to 2096. A trace that lies outside has a clock of its own.
_LONGEST_KEY = 200
_MINOR = ("loads", "dropped", "ratio to bound")  # columns that a phone has no room for
_ALLOWED = "default-src 'none'; style-src 'unsafe-inline'"
_TERMS = {
    "lower bound": "No cache of this size can pay less, even one that knows the future. "
    "The best possible cost may be higher.",
    "slack": "The time from a request's arrival to its deadline.",
    "hits": "The requests, or their bytes, that took no load of their own from the origin.",
    "guarded": "The default. It follows fast, and falls back on paper while fast is doing badly.",
    "fast": "Waits until a deadline so that one load serves many, and keeps what saves most for its space.",
    "paper": "The online algorithm of “Caching with Time Windows and Delays” (Gupta, Kumar, Panigrahi).",
    "lru": "Loads at once, and evicts the least recently used key.",
    "gdsf": "Loads at once, and evicts by frequency, weight and size.",
    "lru-wait": "As lru, but loads at the earliest deadline.",
    "gdsf-wait": "As gdsf, but loads at the earliest deadline.",
}


@dataclass(frozen=True)
class Source:
    """The file that the trace came from, and what reading it left out or assumed."""

    name: str
    description: str
    rejected: int
    notes: Sequence[str]
    default_within: float


def build_report(source: Source, study: Study, comparisons: Sequence[Comparison]) -> str:
    """The page is about the first capacity. Making it runs the trace some more."""
    main, what_if, name = comparisons[0], study.what_if(comparisons), source.name
    (first, last), (meaning, spell) = study.span, study.meaning_of_cost()
    terms = [*([] if main.bound is None else ["lower bound"]), "slack", "hits", *main.runs]
    body = [
        f"<h1>Cache cost of <bdi>{escape(name)}</bdi></h1>",
        f'<p class="quiet">{" · ".join(_facts(study))}</p>',
        _headline(main, spell),
        f'<p class="quiet">Cost is {meaning}. {main.hit_ratios()}</p>',
        _cautions(source, main, what_if.curve),
        "<h2>What was read</h2>",
        f"<p>The input was {escape(source.description)}. {study.footprint()}</p>",
        "<h2>Every policy</h2>",
        *(_policy_table(comparison, spell) for comparison in sorted(comparisons, key=_limit)),
        _by_capacity(main, what_if.curve),
        _over_time(main, last - first, spell),
        _slack(main, what_if.slack, spell),
        _costliest_keys(main, what_if.keys, spell),
        "<h2>How to read this</h2><dl>",
        *(f"<dt>{term}</dt><dd>{_TERMS[term]}</dd>" for term in terms),
        f"</dl><footer>Made by duecache {version('duecache')} with seed {study.seed}. "
        "Each figure is a replay of the trace from an empty cache, in which loads take no time "
        "and nothing expires.</footer>",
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


def _facts(study: Study) -> list[str]:
    trace, (first, last) = study.trace, study.span
    scale, unit = charts.time_unit(last - first)
    span = (last - first) / scale
    length = f"{span:,.0f} {unit}" if span >= 100 else f"{span:.3g} {unit}"
    if _UNIX_TIMES[0] < first <= last < _UNIX_TIMES[1]:
        length += f" from {datetime.fromtimestamp(first, UTC):%Y-%m-%d %H:%M} UTC"
    patient = trace.can_wait
    return [_count(len(trace), "request"), _count(len(trace.keys), "key"), length, f"{patient:.0%} can wait"]


def _cautions(source: Source, main: Comparison, curve: Sequence[Comparison]) -> str:
    """What someone who was not at the terminal must still be told."""
    notes = main.remarks()
    if source.rejected:
        notes.append(f"Left out as unreadable or too large: {_count(source.rejected, 'record')}.")
    notes += [f"{note[0].upper()}{note[1:]}." for note in source.notes]
    if source.default_within:
        notes.append(f"Requests that give no deadline are assumed able to wait {source.default_within:g} s.")
    if not all(comparison.settled for comparison in curve):
        notes.append("Time ran out in the search for the lower bound. It holds, but may be low.")
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return f'<ul class="caution">{items}</ul>' if notes else ""


def _limit(comparison: Comparison) -> int:
    return comparison.capacity.limit


def _headline(main: Comparison, spell: Spell) -> str:
    policy, cost, baseline = main.featured, main.cost(main.featured), main.cost(BASELINE)
    saving, most = main.saving(cost), None if main.bound is None else main.saving(main.bound)
    text = f"With room for {describe(main.capacity)}, LRU costs {spell(baseline)}."
    cards = [("", spell(baseline), "lru")]
    if policy != BASELINE:
        change = (
            spell(cost) if saving is None else against_lru(saving).removesuffix(" than").removesuffix(" as")
        )
        text += f" The {policy} policy costs <b>{change}</b>"
        if main.no_waiting is None:
            text += ", with no waiting."
        else:
            alone = main.no_waiting.summary.total_cost
            text += f" with waiting, and {against_lru(main.saving(alone) or 0)} LRU with no waiting."
            cards.append(("", spell(alone), f"{policy}, with no waiting"))
        cards.append(("featured", spell(cost), policy))
    if main.bound is not None:
        text += f" No cache could save more than {percent(most)}." if most is not None else ""
        cards.append(("bound", spell(main.bound), "lower bound for any cache"))
    boxes = "".join(f'<div class="card {kind}"><b>{value}</b>{label}</div>' for kind, value, label in cards)
    return f'<p class="lead">{text}</p>\n<div class="cards">{boxes}</div>'


def _policy_table(comparison: Comparison, spell: Spell) -> str:
    kinds = {comparison.featured: "featured", "lower bound": "bound"}
    headings, *rows = comparison.table(spell)
    ratios = {"hits by requests": "hit_ratio", "hits by bytes": "byte_hit_ratio"}
    for heading, name in ratios.items():
        if getattr(comparison.runs[BASELINE], name) is not None:
            headings.append(heading)
            for row in rows:
                row.append(
                    percent(getattr(comparison.runs[row[0]], name)) if row[0] in comparison.runs else ""
                )
    notes = " ".join([comparison.savings(), *comparison.remarks()])
    return f'<h3>{describe(comparison.capacity)}</h3>\n<p class="quiet">{notes}</p>\n' + _table(
        "policies", headings, ((kinds.get(row[0], ""), row) for row in rows)
    )


def _by_capacity(main: Comparison, curve: Sequence[Comparison]) -> str:
    policy, notes = main.featured, []
    same = all(each.left_out == main.left_out for each in curve)
    dearer = [each for each in curve if each.cost(BASELINE) > main.cost(policy)]
    if not same:
        notes.append("The smaller capacities leave out requests that do not fit, and so their cost too.")
    elif dearer and dearer[-1].capacity.limit > main.capacity.limit:
        notes.append(
            f"With room for {describe(dearer[-1].capacity)}, LRU still costs more than {policy} does "
            f"with {describe(main.capacity)}."
        )
    if main.bound is not None:
        notes.append("No cache can reach the shaded area.")
    chart = _figure(charts.cost_by_capacity(curve, policy), "The cost at each capacity")
    return f"<h2>Cost against capacity</h2>\n<p>{' '.join(notes)}</p>\n{chart}"


def _over_time(main: Comparison, seconds: float, spell: Spell) -> str:
    if seconds < 1e-6:
        return ""
    text = f"At {describe(main.capacity)}, from the first request to the last."
    if after := main.cost(main.featured) - main.runs[main.featured].spent[-1]:
        text += f" After that {main.featured} pays {spell(after)} more, for requests that are still waiting."
    chart = _figure(charts.cost_over_time(main, seconds), "The cost in each period of the trace")
    return f"<h2>Cost over time</h2>\n<p>{text}</p>\n{chart}"


def _slack(main: Comparison, costs: dict[float, float], spell: Spell) -> str:
    heading, policy = "<h2>What more slack would save</h2>\n", main.featured
    if not main.cost(BASELINE):
        return ""
    if not costs:
        return f"{heading}<p>The trace is too short to say, or has no deadlines.</p>"
    text = (
        f"If every deadline were {max(costs):g} s later, {policy} would cost {spell(costs[max(costs)])} "
        f"with room for {describe(main.capacity)}, where it now costs {spell(main.cost(policy))}."
    )
    if policy in ("lru", "gdsf"):
        text += " This policy never waits; the others can use the slack."
    chart = _figure(charts.saving_by_slack(main, costs), "The saving over LRU with more slack")
    return f"{heading}<p>{text}</p>\n{chart}"


def _costliest_keys(main: Comparison, keys: dict[str, list[float]], spell: Spell) -> str:
    policies = list(dict.fromkeys([BASELINE, main.featured]))
    rows = [
        [key if len(key) <= _LONGEST_KEY else f"{key[:_LONGEST_KEY]}…", *map(spell, costs[: len(policies)])]
        for key, costs in keys.items()
    ]
    return (
        f"<h2>The keys that cost LRU most</h2>\n<p>Their cost at {describe(main.capacity)}.</p>\n"
        + _table("keys", ["key", *policies], (("", row) for row in rows))
    )


def _table(name: str, headings: list[str], rows: Iterable[tuple[str, list[str]]]) -> str:
    """Rows are (class, cells). Every cell is text."""
    marks = [' class="minor"' * (heading in _MINOR) for heading in headings]

    def cells(tag: str, texts: list[str], more: str = "") -> str:
        return "".join(
            f"<{tag}{more}{m}>{escape(text)}</{tag}>" for m, text in zip(marks, texts, strict=True)
        )

    lines = ["<tr>" + cells("th", headings, ' scope="col"') + "</tr>"]
    lines += (f'<tr class="{kind}">{cells("td", texts)}</tr>' for kind, texts in rows)
    return f'<div class="scroll"><table class="{name}">\n' + "\n".join(lines) + "\n</table></div>"


def _figure(svg: str, description: str) -> str:
    return f'<figure role="img" aria-label="{escape(description)}">{svg}</figure>'


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
