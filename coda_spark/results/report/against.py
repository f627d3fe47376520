"""The comparison with a rule in service or a guideline, in words."""

from typing import NamedTuple

from coda_spark.cells import Label
from coda_spark.results.report.numbers import decimals_for, estimate_and_interval
from coda_spark.results.report.result_view import ResultView
from coda_spark.schemas.estimates import Comparison
from coda_spark.schemas.settings import PRIMARY

_FLATTERED = (
    "Rows that the rule in service was learned on flatter it, so they make the gain look smaller. To leave them "
    "out, keep only later patients, as with the primary's where."
)


class ComparisonWords(NamedTuple):
    rival: str  # "the rule in service" or "the guideline"
    kind_of_gain: str
    caveat: str
    verdict: str
    gain: str  # empty if there is none to show
    changed: str
    changes: list[tuple[str, str, str]]  # how many, from which arm and where, to which and where


def comparison(view: ResultView, against: Comparison) -> ComparisonWords:
    gain, sizes = against.gain, [change.rows for change in against.changes]
    ours, rival = "new rule" if view.fit else "rule", "the rule in service" if against.rule else "the guideline"
    if not against.changes:
        verdict = f"The {ours} gives every patient the same arm as {rival}."
    elif gain is None:
        verdict = f"There are too few patients to tell whether the {ours} is better than {rival}."
    elif against.better and gain.low <= 0:
        verdict = f"The {ours} passes: its main change is to spare patients an arm that they may not get."
    elif gain.high < 0:
        verdict = f"The {ours} is not shown to be better than {rival}, and appears to be worse."
    else:
        verdict = f"The {ours} is {'' if against.better else 'not '}shown to be better than {rival}."
    caveat = (_FLATTERED if against.rule else "") if view.fit else "This holds if these rows chose neither rule."
    opening = rival, "honest gain" if view.fit else "gain", caveat, verdict
    if any(view.mask.count(rows).small for rows in (sum(sizes), view.result.rows[PRIMARY] - sum(sizes))):
        return ComparisonWords(*opening, "", "Too few patients change their arm, or keep it, to give a share.", [])

    def leaf(arm: Label, where: str, has_leaves: object) -> str:
        return f"{view.arm_name(arm)} ({view.glossed(where)})" if has_leaves else view.arm_name(arm)

    figures, has_groups = "", view.rule and len(view.result.leaves) != 1
    if gain and not view.estimates_withheld:
        estimate, interval = estimate_and_interval(gain, decimals_for([gain.se]), signed=True)
        figures = f"{estimate} ({view.level} interval {interval})"
    changes = [
        (str(count), leaf(change.was, change.was_where, against.rule), leaf(change.now, change.now_where, has_groups))
        for count, change in zip(view.mask.parts(sizes), against.changes, strict=True)
    ]
    changed = f"The arm would change for {against.changed:.1%} of the primary's {view.unit}."
    return ComparisonWords(*opening, figures, changed, changes)
