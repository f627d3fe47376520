"""The words that the page and the printout share on the rule's value: by assumption, cap and rival."""

from typing import NamedTuple

from coda_spark.cells import Label
from coda_spark.results.report.numbers import plain, width_change
from coda_spark.results.report.result_view import ResultView
from coda_spark.schemas.estimates import Allocation, Comparison, Gains, Point, Value
from coda_spark.schemas.result import ASSUMPTIONS
from coda_spark.schemas.settings import PRIMARY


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


class ComparisonWords(NamedTuple):
    verdict: str
    gain: str  # empty if there is none to show
    changed: str
    changes: list[tuple[str, str, str]]  # how many, from which arm and where, to which and where
    caveat: str = (
        "Rows that the rule in service was learned on flatter it, so they make the gain look smaller. To leave them "
        "out, keep only later patients, as with the primary's where."
    )


def comparison(view: ResultView, against: Comparison) -> ComparisonWords:
    gain, sizes = against.gain, [change.rows for change in against.changes]
    if not against.changes:
        verdict = "The new rule gives every patient the same arm as the rule in service."
    elif gain is None:
        verdict = "There are too few patients to tell whether the new rule is better than the rule in service."
    elif against.better and gain.low <= 0:
        verdict = "The new rule passes: its main change is to spare patients an arm that they may not get."
    else:
        verdict = f"The new rule is {'' if against.better else 'not '}shown to be better than the rule in service."
    if any(view.mask.count(rows).small for rows in (sum(sizes), view.result.rows[PRIMARY] - sum(sizes))):
        return ComparisonWords(verdict, "", "Too few patients change their arm, or keep it, to give a share.", [])

    def leaf(arm: Label, where: str) -> str:
        return f"{view.arm_name(arm)} ({view.glossed(where)})"

    figures = ""
    if gain and not view.estimates_withheld:
        figures = f"{gain.estimate:.3g} ({view.level} interval {gain.low:.3g} to {gain.high:.3g})"
    changes = [
        (str(count), leaf(change.was, change.was_where), leaf(change.now, change.now_where))
        for count, change in zip(view.mask.parts(sizes), against.changes, strict=True)
    ]
    changed = f"The arm would change for {against.changed:.1%} of the primary's {view.unit}."
    return ComparisonWords(verdict, figures, changed, changes)
