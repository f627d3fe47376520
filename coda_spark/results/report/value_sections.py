"""The sections on what the rule is worth: by assumption, under costs and caps, and against another rule."""

import math
from collections.abc import Sequence

from coda_spark.results.report.against import comparison
from coda_spark.results.report.drawing.canvas import BLUE, GREY, ORANGE
from coda_spark.results.report.drawing.forest import Estimate, Forest
from coda_spark.results.report.exhibits import (
    Bullets,
    Code,
    Figure,
    Lead,
    Note,
    Part,
    Section,
    Table,
    forest_table,
    table_of,
)
from coda_spark.results.report.numbers import decimals_for, width_change
from coda_spark.results.report.redacting import redacted
from coda_spark.results.report.result_view import ResultView
from coda_spark.results.report.values import ON_AVERAGE, arm_limits, assumptions, point_name, rests_on_few
from coda_spark.schemas.estimates import Curve, Gains, Value

_FAVOURS = "To the right of 0 favours the rule"


def _value_title(view: ResultView) -> str:
    return "Honest value" if view.fit else "Value of the rule"


def _forest(view: ResultView, rows: Sequence[Estimate | str], *, gain: bool) -> Forest:
    decimals = decimals_for([(view.quoted or view.result.value).se])
    title = f"{'Gain' if gain else 'Value'} ({view.level} interval)"
    return Forest(rows, 0 if gain else None, decimals, value_title=title)


def _gains(view: ResultView, gains: Gains) -> Forest:
    by_arm = [
        Estimate(f"{view.arm_name(arm)} for all{', beyond its cap' if view.cap(arm) < 1 else ''}", gain)
        for arm, gain in view.shown_gains(gains.one_arm).items()
    ]
    return _forest(view, [*by_arm, Estimate("The care that was given", gains.given_care)], gain=True)


def _beside_primary_only(view: ResultView, value: Value, alone: Value, *colours: str) -> Forest:
    rows = [Estimate("With borrowing" if view.borrowed else "Rule from all sources", value, colours[0])] * view.helped
    label = "Primary data only" if view.result.sources else "The rule"
    return _forest(view, [*rows, Estimate(label, alone, colours[view.helped])], gain=False)


def values_section(view: ResultView) -> Section | None:
    if view.estimates_withheld:
        return None
    result, quoted, alone, scale = view.result, view.quoted, view.quoted_primary_only, view.outcome.subtitle
    parts: list[Part] = [_what_is_borrowed(view)]
    if quoted and alone and result.gains:
        change = width_change(quoted, alone)
        note = f"With borrowing the interval is {change}." if change else "Borrowing left the interval about as wide."
        plot = _beside_primary_only(view, quoted, alone, BLUE, ORANGE)
        parts.append(Figure("value", _value_title(view), plot, scale, note if view.borrowed else ""))
        parts.append(Figure("gains", "Gain of the rule over each alternative", _gains(view, result.gains), _FAVOURS))
    tables = [forest_table(part) for part in parts if isinstance(part, Figure)]
    if findings := redacted(view, result.findings):
        parts.append(Section("findings", "Findings", [Bullets(findings)]))
    if view.fit and not (quoted and math.isclose(quoted.estimate, result.value.estimate)):
        plot = _beside_primary_only(view, result.value, result.primary_only.value, GREY, GREY)
        note = "It makes no allowance for the same patients having chosen the rule. Do not quote it."
        parts.append(
            Section("in-sample", "", [Figure("in_sample", "In-sample value: not a finding", plot, scale, note)])
        )
    if view.rule_was_changed:
        parts.append(Section("", "The primary data alone give a different rule", [Code(str(view.primary_only_rule))]))
    return Section("values", "How well the rule does", parts, tables)


def _what_is_borrowed(view: ResultView) -> str:
    text = f"A square is an estimate, and its line is the {view.level} confidence interval. "
    without = "“Primary data only” is the same analysis without them."
    if view.borrowed:
        text += f"“With borrowing” is calibrated with the other sources, which can narrow the interval. {without}"
        if view.settings.method == "effects":
            text += f" {ON_AVERAGE}"
        elif view.settings.max_shift:
            text += " The intervals allow for an unseen difference at those sources, up to the size that was stated."
    elif view.helped:
        text += f"Other sources helped to choose the rule, and its value rests on the primary data alone. {without}"
    elif view.result.sources:
        text += "These figures borrow nothing from another source."
    return text.strip() + " These figures leave costs out." * bool(view.settings.costs)


def assumptions_section(view: ResultView) -> Section | None:
    if not (view.quoted and (methods := assumptions(view))):
        return None

    def rows(values: Sequence[Value]) -> list[Estimate]:
        by_method = zip(methods, values, strict=True)
        return [Estimate(method.title, value, BLUE if method.is_quoted else GREY) for method, value in by_method]

    gains: list[Estimate | str] = []
    for arm, gain in view.shown_gains(methods[0].gains.one_arm).items():
        if gain:
            gains += [f"Gain over {view.arm_name(arm)} for all", *rows([each.gains.one_arm[arm] for each in methods])]
    gains += ["Gain over the care that was given", *rows([each.gains.given_care for each in methods])]
    value = _forest(view, rows([each.value for each in methods]), gain=False)
    figures = [
        Figure("value_by_assumption", f"{_value_title(view)}, by what it assumes", value, view.outcome.subtitle),
        Figure("gains_by_assumption", "Gains, by what they assume", _forest(view, gains, gain=True), _FAVOURS),
    ]
    parts: list[Part] = [
        "Another source can narrow an interval only if it is like the primary data, and no check can prove that it is.",
        *(Lead(f"{each.title}.", each.meaning) for each in methods),
        *figures,
    ]
    return Section("assumptions", "What the intervals assume", parts, [forest_table(each) for each in figures])


def limits_section(view: ResultView) -> Section | None:
    if not (allocation := view.result.allocation) or view.estimates_withheld:
        return None
    columns = ["Treatment", "Cost", "Cap", "The rule gives it to"]
    table = table_of("costs_and_caps", "Each treatment's cost and cap", columns, arm_limits(view, allocation))
    net = []
    if allocation.net_value and allocation.net_gains:
        value = _forest(view, [Estimate("The rule", allocation.net_value)], gain=False)
        net = [
            Figure("net_value", "Value net of costs", value, "A cost is in the outcome's units, and counts against it"),
            Figure("net_gains", "Gains net of costs", _gains(view, allocation.net_gains), _FAVOURS),
        ]
    by_share = _by_share(view, allocation.curve) if allocation.curve else []
    parts: list[Part] = [table, *net, Section("by-share", "", by_share) if by_share else None]
    return Section("limits", "Costs and caps", parts, [forest_table(each) for each in (*net, *by_share)])


def _by_share(view: ResultView, curve: Curve) -> list[Figure]:
    cap, arm, values, gains = view.cap(curve.arm), view.arm_name(curve.arm), [], []
    for point in (each for each in curve.points if not rests_on_few(view, each)):
        name, colour = point_name(point, cap), ORANGE if point.cap == cap else BLUE
        values.append(Estimate(name, point.value, colour))
        gains.append(Estimate(name, point.gain, colour))
    if not values:
        return []
    return [
        Figure(
            "value_by_share",
            f"Honest value, by the share who get {arm}",
            _forest(view, values, gain=False),
            view.outcome.subtitle,
            "Each line is the search under another cap. Costs steer the search, but are not taken off these figures.",
        ),
        Figure(
            "gain_by_share",
            f"Gain over giving {arm} to nobody",
            _forest(view, gains, gain=True),
            "To the right of 0 is better",
            "The values above share most of their noise, so these intervals show better what a cap costs.",
        ),
    ]


def against_section(view: ResultView) -> Section | None:
    if not (against := view.result.against):
        return None
    words, net = comparison(view, against), ", net of costs," if view.settings.costs else ""
    gain = f"Its {words.kind_of_gain}{net} is {words.gain}, where above 0 is better. " if words.gain else ""
    changes: Table | None = None
    if words.changes:
        changes = table_of("changes", "Whose treatment changes", [view.unit.capitalize(), "From", "To"], words.changes)
    fingerprint = f" The rule in service has the fingerprint {against.rule}." if against.rule else ""
    parts: list[Part] = [Lead(words.verdict, gain + words.changed), Code(against.sql) if against.sql else None, changes]
    note = (words.caveat + fingerprint).strip()
    return Section("against", f"Against {words.rival}", [*parts, Note(note) if note else None])
