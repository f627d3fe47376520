"""The average effects and the survival curves of a result: as frames, in words, and as sections of the report."""

import math
from collections.abc import Sequence
from dataclasses import asdict

import pandas as pd

from coda_spark.estimation.intervals import p_text
from coda_spark.results.report.drawing.canvas import colour_of
from coda_spark.results.report.drawing.curves import Curve, Curves
from coda_spark.results.report.exhibits import Figure, Section, Table
from coda_spark.results.report.masking import MASKED
from coda_spark.results.report.numbers import decimals_for, estimate_and_interval
from coda_spark.results.report.result_view import ResultView
from coda_spark.schemas.averages import AverageEffects, Contrast, NumberNeeded, RiskRatio, Survival
from coda_spark.schemas.estimates import Value
from coda_spark.schemas.settings import PRIMARY

EVERY_PAIR_UP_TO = 3  # arms. With more, a page shows each against the first, and the frames have the rest
AS_PERMITTED = (
    "Patients whom an exception keeps from an arm count under the arm that they get instead. So a difference is not "
    "the effect in those who may get both."
)
_COLUMNS = ["estimate", "se", "low", "high", "p", "measure", "arm", "versus"]


def pair_name(view: ResultView, contrast: Contrast) -> str:
    """Such as "drug = 1 vs drug = 0". Where one arm's name speaks for itself, the other needs no column either."""
    arms = contrast.arm, contrast.versus
    names, bare = list(map(view.arm_name, arms)), [view.glossary.value(view.settings.treatment, arm) for arm in arms]
    return " vs ".join(bare if set(names) & set(bare) else names)


def main_contrasts(effects: AverageEffects) -> list[Contrast]:
    """Return the contrasts that a page has room for."""
    arms = list(effects.means)
    return [each for each in effects.contrasts if len(arms) <= EVERY_PAIR_UP_TO or each.versus == arms[0]]


def ratio_figures(ratio: RiskRatio) -> dict[str, float]:
    """Return the ratio's fields as numbers: an end that has no limit is infinite."""
    figures = {key: math.nan if figure is None else figure for key, figure in asdict(ratio).items()}
    return figures | {"high": math.inf if ratio.high is None else ratio.high}


def ratio_text(ratio: RiskRatio) -> str:
    high = "infinity" if ratio.high is None else f"{ratio.high:,.2f}"
    return f"{'not known' if ratio.estimate is None else f'{ratio.estimate:,.2f}'} ({ratio.low:,.2f} to {high})"


def _needed_figures(needed: NumberNeeded) -> dict[str, float]:
    """Where the interval runs through infinity, `low` and `high` are of its part that holds the estimate."""
    best, worst = needed.best or math.inf, needed.worst or -math.inf
    estimate = needed.estimate or math.inf
    if estimate > 0:
        return {"estimate": estimate, "low": best, "high": worst if worst > 0 else math.inf}
    return {"estimate": estimate, "low": best if best < 0 else -math.inf, "high": worst}


def needed_text(needed: NumberNeeded) -> str:
    """Such as "25 to benefit (10 to benefit, through infinity, to 50 to harm)", after Altman (1998)."""

    def size(number: float | None) -> str:
        return "infinity" if number is None else f"{abs(number):,.{int(abs(number) < 10)}f}"

    def worded(number: float | None) -> str:
        return size(number) + ("" if number is None else " to benefit" if number > 0 else " to harm")

    if needed.best and needed.worst and needed.best > 0 > needed.worst:
        return f"{worded(needed.estimate)} ({worded(needed.best)}, through infinity, to {worded(needed.worst)})"
    ends = sorted([needed.best, needed.worst], key=lambda end: abs(end or math.inf))
    return f"{worded(needed.estimate)} ({size(ends[0])} to {size(ends[1])})"


def effects_frame(view: ResultView, effects: AverageEffects) -> pd.DataFrame:
    """Return `Model.average_effects`. It leaves out an arm whose patients the view masks."""
    hidden, suffix = _masked_arms(view), ", as permitted" if effects.as_permitted else ""
    rows = [
        (view.arm_name(arm), asdict(mean) | {"measure": "mean", "arm": arm})
        for arm, mean in effects.means.items()
        if arm not in hidden
    ]
    for each in effects.contrasts:
        if hidden.isdisjoint([each.arm, each.versus]):
            name, common = pair_name(view, each), {"p": each.p, "arm": each.arm, "versus": each.versus}
            rows.append((name, asdict(each.difference) | common | {"measure": "difference"}))
            if each.risk_ratio and each.number_needed:
                words = {"measure": "number needed to treat", "in_words": needed_text(each.number_needed)}
                rows.append((name, ratio_figures(each.risk_ratio) | common | {"measure": "risk ratio"}))
                rows.append((name, _needed_figures(each.number_needed) | common | words))
    index = pd.Index([f"{row['measure']}: {name}{suffix}" for name, row in rows], name="effect")
    columns = _COLUMNS + ["in_words"] * any("in_words" in row for _, row in rows)
    return pd.DataFrame([row for _, row in rows], index, columns)


def survival_frame(view: ResultView, survival: Survival) -> pd.DataFrame:
    """Return `Model.survival`."""
    index = pd.MultiIndex.from_product(
        [list(map(view.arm_name, survival.curves)), survival.times], names=["arm", "time"]
    )
    points = [asdict(point) for curve in survival.curves.values() for point in curve]
    return pd.DataFrame(points, index, _COLUMNS[:4])


def _masked_arms(view: ResultView) -> set[str]:
    return {arm for arm, count in view.arms().items() if count.small or view.too_few(PRIMARY)}


def notes(view: ResultView, effects: AverageEffects) -> list[str]:
    """Return the sentences that a reader of these figures needs, if there are any."""
    sentences = [AS_PERMITTED] if effects.as_permitted else []
    if effects.contrasts[0].risk_ratio and view.result.survival:
        sentences.append("A risk ratio is that of the event.")
    if effects.borrowed:
        sentences.append(
            f'Each figure borrows what it can under "{view.settings.method}", so a difference need not be exactly that '
            "of the two means."
        )
    return sentences


def average_effects(view: ResultView) -> Section | None:
    if not (effects := view.result.average_effects):
        return None
    hidden, contrasts = _masked_arms(view), main_contrasts(effects)
    decimals = decimals_for(each.difference.se for each in contrasts)

    def text(value: Value, *arms: str) -> str:
        figures = estimate_and_interval(value, decimals, signed=len(arms) > 1)
        return "{} ({})".format(*figures) if hidden.isdisjoint(arms) else MASKED

    rows = {(view.arm_name(arm), ""): text(mean, arm) for arm, mean in effects.means.items()}
    for each in contrasts:
        name = pair_name(view, each)
        rows[name, "difference"] = text(each.difference, each.arm, each.versus)
        if rows[name, "difference"] != MASKED:
            rows[name, "difference"] += f", {p_text(each.p)}"
            if each.risk_ratio and each.number_needed:
                rows[name, "risk ratio"] = ratio_text(each.risk_ratio)
                rows[name, "number needed to treat"] = needed_text(each.number_needed)
    frame = pd.Series(rows).to_frame(f"Estimate ({view.level} interval)").rename_axis(["If everyone got", ""])
    caption, note = view.outcome.scale[0].upper() + view.outcome.scale[1:], " ".join(notes(view, effects))
    lead = "What each treatment does on average, from all patients, and adjusted for their characteristics."
    figure, tables = _survival(view, effects)
    return Section(
        "average-effects",
        "Average effects",
        [lead, Table("average_effects_in_words", caption, frame, note), figure],
        [Table("average_effects", caption, effects_frame(view, effects), note), *tables],
    )


def _survival(view: ResultView, effects: AverageEffects) -> tuple[Figure | None, Sequence[Table]]:
    if not ((survival := view.result.survival) and survival.curves):
        return None, []
    curves = []
    for place, arm in enumerate(effects.means):
        if points := survival.curves.get(arm):
            share, low, high = ([1.0, *(getattr(each, key) for each in points)] for key in ("estimate", "low", "high"))
            curves.append(Curve(view.arm_name(arm), [0, *survival.times], share, low, high, colour_of(place)))
    plot = Curves(curves, view.glossary.measure(view.settings.outcome), "Without the event", y_percent=True)
    note = (
        f"Each curve is for all patients, had they got that treatment. It is estimated at {len(survival.times)} round "
        f"times, joined by lines. A band is the {view.level} interval at each time, and not for the whole curve."
    )
    caption, note = "Adjusted survival curves", f"{note} {AS_PERMITTED}" if effects.as_permitted else note
    return Figure("survival", caption, plot, note=note), [
        Table("survival", caption, survival_frame(view, survival), note)
    ]
