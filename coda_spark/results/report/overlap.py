"""Whether the patients on each treatment can be compared, in each source."""

import pandas as pd

from coda_spark.results.report import patients
from coda_spark.results.report.drawing.balance import BalancePlot
from coda_spark.results.report.exhibits import Figure, Part, Section, Table
from coda_spark.results.report.masking import Count
from coda_spark.results.report.numbers import percent
from coda_spark.results.report.result_view import ResultView
from coda_spark.schemas.baseline import Imbalance
from coda_spark.schemas.result import ArmOverlap
from coda_spark.schemas.settings import PRIMARY

_MOST_COVARIATES = 5  # of each other source
_IMBALANCE = 0.25  # standard deviations, above which a fit may warn


def overlap_section(view: ResultView) -> Section:
    text = (
        "A fair comparison needs every kind of patient on every treatment. Patients are weighted by the inverse of "
        "their propensity score, the chance of the treatment that they got, to make the treatment groups alike."
    )
    parts: list[Part] = [text + " This result does not record how well that worked." * (not view.result.overlap)]
    unshown: list[Table | Figure] = []
    if baseline := patients.baseline_in(view):
        sentence, balance, table = patients.balance(view, baseline)
        histograms, bins = patients.propensities(view, baseline)
        is_flat = all(len(each.given) == 1 == len(each.others) for each in baseline.propensities.values())
        is_idle = is_flat and view.knows_propensity  # two bars would tell nothing
        parts += [sentence, balance, None if is_idle else histograms]
        unshown += [table, bins, *([histograms] if is_idle else [])]
    others = [source for source in view.result.overlap if source != PRIMARY or not baseline]
    return Section(
        "overlap", "Overlap: can the treatments be compared?", [*parts, _arms(view), _balance(view, others)], unshown
    )


def _arms(view: ResultView) -> Table:
    index, rows, clipped = [], [], []
    for source, counts in view.result.counts.items():
        by_arm, total = view.result.overlap.get(source), view.rows(source)
        for arm, count in view.arms(source).items():
            index.append((source, view.arm_name(arm)))
            rows.append((str(count), percent(count, total), _effective(view, count, by_arm[arm]) if by_arm else ""))
        if by_arm:
            clipped.append(f"{view.mask.part(counts.clipped_propensities, total.true)} in {source}")
    labels = pd.MultiIndex.from_tuples(index, names=["Source", "Treatment"])
    note = (
        "The effective number is what a group is worth after weighting; far below its real size, a few patients carry "
        f"the result. {view.unit.capitalize()} with almost no chance of getting some treatment: {'; '.join(clipped)}."
    )
    frame = pd.DataFrame(rows, labels, [view.unit.capitalize(), "Share", "Effective"])
    return Table("arms", "The treatment groups", frame, note if clipped else "")


def _effective(view: ResultView, rows: Count, arm: ArmOverlap) -> str:
    """Under even weights it equals the rows, so it is shown only where they are."""
    return str(view.mask.count(round(arm.effective_rows))) if rows.exact else "withheld"


def _balance(view: ResultView, sources: list[str]) -> Figure | None:
    """Return a plot of each source's covariates with the largest gap in any arm, before or after weighting."""
    rows: list[tuple[str, Imbalance] | str] = []
    for source in sources:
        by_arm, total = view.result.overlap[source], view.rows(source).true
        balances = [
            balance
            for arm, count in view.arms(source).items()
            if (balance := by_arm[arm].balance) and min(count.true, total - count.true) >= view.mask.limit
        ]
        if not balances or view.too_few(source):
            continue
        gaps = {
            name: (max(abs(arm[name].before) for arm in balances), max(abs(arm[name].after) for arm in balances))
            for name in balances[0]
        }
        worst_after = max(gaps, key=lambda name: gaps[name][1])
        names = sorted(gaps, key=lambda name: (name != worst_after, -max(gaps[name])))[:_MOST_COVARIATES]
        names.sort(key=lambda name: -max(gaps[name]))
        rows.append(source + f", the largest {len(names)} of {len(gaps):,}" * (len(names) < len(gaps)))
        rows += [(view.glossary.name(name), Imbalance(*gaps[name])) for name in names]
    note = f"Each is the largest gap between one treatment group and the rest. The line is at {_IMBALANCE}."
    plot = BalancePlot(rows, _IMBALANCE)
    return Figure("balance_by_source", "Balance in each source", plot, note=note) if rows else None
