"""The words that the page and the printout share on the rule's value: by assumption and cap."""

from typing import NamedTuple

from coda_spark.results.report.numbers import plain, width_change
from coda_spark.results.report.result_view import ResultView
from coda_spark.schemas.estimates import Allocation, Gains, Point, Value
from coda_spark.schemas.result import ASSUMPTIONS


class Assumption(NamedTuple):
    title: str
    meaning: str  # the assumption, and what it buys
    is_quoted: bool
    value: Value
    gains: Gains


def assumptions(view: ResultView) -> list[Assumption]:
    """Return the value and gains under each method. Empty if no source lent, for they are then all the same."""
    by_method, any_lent = view.result.assuming, any(source.lent for source in view.result.sources.values())
    if len(by_method) < 2 or not any_lent or view.estimates_withheld:
        return []
    caution = "A difference too small for the checks to see can make it miss."
    if any(view.settings.max_shift.values()):
        caution = "It allows for a difference up to max_shift."
    rows: list[Assumption] = []
    for method, intervals in by_method.items():  # "robust" comes first
        value = intervals.honest_value if view.fit else intervals.value
        if not (value and intervals.gains):
            return []
        is_quoted, meaning = method == view.settings.method, ASSUMPTIONS[method]
        if rows:
            change = width_change(value, rows[0].value) or "no narrower"
            subject = "That makes" if is_quoted else "Stating that would make"
            meaning += f" {subject} the value's interval {change}. {caution}"
        title = f'method = "{method}"' + (", quoted here" if is_quoted else "")
        rows.append(Assumption(title, meaning, is_quoted, value, intervals.gains))
    return rows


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
