"""The words that the page and the printout share on the rule's value: by assumption and cap."""

from typing import NamedTuple

from coda_spark.results.report.numbers import change_in, plain, width_change
from coda_spark.results.report.result_view import ResultView
from coda_spark.schemas.estimates import Allocation, Gains, Point, Value
from coda_spark.schemas.result import ASSUMPTIONS

ON_AVERAGE = "The intervals hold on average over sites, and miss more often where the primary alone differs."
_VISIBLE = 0.02  # standard errors, by which an end of an interval moves


class Assumption(NamedTuple):
    title: str
    meaning: str  # the assumption, and what it buys
    is_quoted: bool
    value: Value
    gains: Gains


def assumptions(view: ResultView) -> list[Assumption]:
    """Return the value and gains under "robust", and each method that differs from it. Empty if there is none."""
    rows: list[Assumption] = []
    differing = 0
    for method, intervals in view.result.assuming.items():  # "robust" comes first
        value = intervals.honest_value if view.fit else intervals.value
        if not (value and intervals.gains) or view.estimates_withheld:
            return []
        is_quoted, meaning = method == view.settings.method, ASSUMPTIONS[method]
        row = Assumption(
            f'method = "{method}"' + ", quoted here" * is_quoted, meaning, is_quoted, value, intervals.gains
        )
        if not rows:
            rows.append(row)
        elif (differs := _differs(view, method, row, rows[0])) or is_quoted:
            differing += differs
            rows.append(row._replace(meaning=f"{meaning} {_bought(view, row, rows[0])} {_caution(view, method)}"))
    return rows if differing else []


def _differs(view: ResultView, method: str, row: Assumption, robust: Assumption) -> bool:
    if method != "effects":
        return any(source.lent for source in view.result.sources.values())
    pairs = zip(*([each.value, *_shown_gains(view, each.gains)] for each in (row, robust)), strict=True)
    return any(max(abs(ours.low - its.low), abs(ours.high - its.high)) > _VISIBLE * its.se for ours, its in pairs)


def _shown_gains(view: ResultView, gains: Gains) -> list[Value]:
    return [*filter(None, view.shown_gains(gains.one_arm).values()), gains.given_care]


def _bought(view: ResultView, row: Assumption, robust: Assumption) -> str:
    """Return how the assumption changes the width of the value's interval, and of the gains' taken together."""
    subject = "That makes" if row.is_quoted else "Stating that would make"
    text = f"{subject} the value's interval {width_change(row.value, robust.value) or 'no narrower'}"
    if not view.shares_effects:
        return f"{text}."
    widths = (sum(gain.high - gain.low for gain in _shown_gains(view, each.gains)) for each in (row, robust))
    return f"{text}, and the gains' {change_in(*widths) or 'no narrower'}."


def _caution(view: ResultView, method: str) -> str:
    if method == "effects":
        return ON_AVERAGE
    if any(view.settings.max_shift.values()):
        return "It allows for a difference up to max_shift."
    return "A difference too small for the checks to see can make it miss."


def arm_limits(view: ResultView, allocation: Allocation) -> list[tuple[str, str, str, str]]:
    """Return each arm's name, its cost, its cap and the share who get it."""
    return [
        (
            view.arm_name(arm),
            plain(view.settings.costs.get(arm, 0)),
            f"{100 * view.cap(arm):g}%" if arm in view.settings.cap else "none",
            "withheld" if view.has_small_group else f"{share:.1%}",
        )
        for arm, share in allocation.shares.items()
    ]


def point_name(point: Point, stated_cap: float) -> str:
    limit = f"cap {100 * point.cap:g}%" if point.cap < 1 else "no cap"
    return f"{point.share:.0%} ({limit}{', as set' if point.cap == stated_cap else ''})"


def rests_on_few(view: ResultView, point: Point) -> bool:
    assert view.fit is not None  # only a fit has a curve
    sides = (round(share * view.fit.held_out_patients) for share in (point.share, 1 - point.share))
    return any(count.small for count in (*map(view.mask.count, sides), *view.arms().values()))
