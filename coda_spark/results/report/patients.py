"""The primary's patients by arm: Table 1, their balance before and after weighting, and their propensities."""

import math
from collections.abc import Iterator

import pandas as pd

from coda_spark.results.report.drawing.balance import BalancePlot
from coda_spark.results.report.drawing.canvas import GREY
from coda_spark.results.report.drawing.mirrors import Histogram, Mirrors
from coda_spark.results.report.exhibits import Figure, Section, Table
from coda_spark.results.report.masking import MASKED, Count
from coda_spark.results.report.numbers import fixed, listed, percent
from coda_spark.results.report.result_view import ResultView
from coda_spark.schemas.baseline import Baseline, Category, Characteristic, Imbalance, Span, Spread

_BALANCED = 0.1  # standard deviations, by custom
_MOST_DRAWN = 60
_DIFFERENCES = ["SMD before weighting", "SMD after weighting"]
Line = tuple[str, list[str], Imbalance | None]  # a row's label, its cells, and its standardised differences


def baseline_in(view: ResultView) -> Baseline | None:
    return view.result.baseline if all(count.exact for count in view.arms().values()) else None


def patients_section(view: ResultView) -> Section | None:
    if not (baseline := baseline_in(view)):
        return None
    return Section("patients", "The patients", [_table_1(view, baseline)])


def _table_1(view: ResultView, baseline: Baseline) -> Table:
    sizes = [view.arms()[arm] for arm in baseline.arms]
    sizes.insert(0, view.mask.count(sum(size.true for size in sizes)))
    index, rows = [(view.unit.capitalize(), "")], [[*map(str, sizes), math.nan, math.nan]]
    for column, characteristic in baseline.covariates.items():
        for label, cells, imbalance in _lines(view, column, characteristic, sizes):
            index.append((view.glossary.measure(column), label))
            rows.append([*cells, *_rounded(imbalance)])
    columns = ["All", *map(view.arm_name, baseline.arms), *_DIFFERENCES]
    frame = pd.DataFrame(rows, pd.MultiIndex.from_tuples(index, names=["Characteristic", "Level"]), columns)
    effects = view.result.average_effects
    notes = [
        f"Counts are of all {view.unit} in the primary data, unweighted, with their share of the column.",
        f"SMD is the absolute standardised mean difference{', between the most unlike arms' * (len(sizes) > 3)}.",
        "Weighting is by the inverse of the propensity score"
        + ", times the sampling weight" * bool(view.settings.weight)
        + ", among those who may get every treatment" * bool(effects and effects.as_permitted)
        + ".",
    ]
    if view.mask.limit > 1:
        notes.append(
            f"A level with fewer than {view.mask.limit:,} patients in an arm is joined to another. Where that cannot "
            "hide them, figures are masked and the SMD is left out."
        )
    return Table("table_1", "Table 1. Baseline characteristics, by the treatment given", frame, " ".join(notes), 2)


def _rounded(imbalance: Imbalance | None) -> list[float]:
    gaps = (imbalance.before, imbalance.after) if imbalance else (None, None)
    return [math.nan if gap is None else round(gap, 3) for gap in gaps]


def _lines(view: ResultView, column: str, described: Characteristic, sizes: list[Count]) -> Iterator[Line]:
    categories = described.categories
    if measurement := described.measurement:
        spreads = [measurement.total, *measurement.arms]
        gaps = (
            [categories[0].total, *categories[0].arms] if categories and categories[0].missing else [None] * len(sizes)
        )
        decimals = _decimals([each for each in spreads if each])
        cells = [
            "none" if gap == (size.true, size.true) else _spread(spread, decimals)
            for spread, gap, size in zip(spreads, gaps, sizes, strict=True)
        ]
        yield "mean (SD)", cells, measurement.imbalance
    elif len(categories) == 2 and all(
        len(each.levels) == 1 and not (each.other or each.missing) for each in categories
    ):
        categories = categories[1:]  # of two levels, one tells the other
    for each in categories:
        names = [view.glossary.value(column, level) for level in each.levels]
        names += ["recorded" if measurement else "rarer values"] * each.other + ["missing"] * each.missing
        cells = [_count(view, span, size) for span, size in zip([each.total, *each.arms], sizes, strict=True)]
        is_unnamed = each.total is None and not (each.levels or measurement)
        yield "each level" if is_unnamed else listed(names, "or"), cells, each.imbalance


def _decimals(spreads: list[Spread]) -> int:
    """Return the decimals that give three digits of a standard deviation, or two of one under 10."""
    size = max((each.sd or abs(each.mean) for each in spreads), default=0) or 1
    digits = math.floor(math.log10(size))
    return max(0, (2 if digits >= 1 else 1) - digits)


def _spread(spread: Spread | None, decimals: int) -> str:
    if not spread:
        return "withheld"
    return f"{fixed(spread.mean, decimals)} ({fixed(spread.sd, decimals)})".replace(",", "")  # it may be a year


def _count(view: ResultView, span: Span, size: Count) -> str:
    if span is None:
        return MASKED
    count = Count(span[1], *span, view.mask.limit)
    if count.exact:
        return f"{count} ({count.true / size.true:.1%})"
    return f"{count} ({share})" if span[0] and (share := percent(count, size)) else str(count)


def _worst(described: Characteristic) -> Imbalance | None:
    """Return the largest differences among a covariate's rows of Table 1, or None if its main one is left out."""
    rows: list[Category] = described.categories
    gaps = [*([described.measurement.imbalance] if described.measurement else []), *(row.imbalance for row in rows)]
    if not gaps or not gaps[0]:
        return None
    after = max((gap.after for gap in gaps if gap and gap.after is not None), default=None)
    return Imbalance(max(gap.before for gap in gaps if gap), after)


def balance(view: ResultView, baseline: Baseline) -> tuple[str, Figure | None, Table]:
    """Return a sentence on the balance after weighting, its plot, and its table."""
    gaps = {column: _worst(each) for column, each in baseline.covariates.items()}
    names = pd.Index(view.names(gaps), name="Characteristic")
    frame = pd.DataFrame(list(map(_rounded, gaps.values())), names, _DIFFERENCES)
    table = Table("balance", "Balance before and after weighting", frame, "Of a characteristic's levels, the largest.")
    known = sorted(((view.glossary.name(name), gap) for name, gap in gaps.items() if gap), key=lambda x: -x[1].before)
    if not known:
        return "", None, table
    drawn = sorted(known, key=lambda each: -max(each[1].before, each[1].after or 0))[:_MOST_DRAWN]
    note = f"Of a characteristic's levels, the largest difference is drawn. By custom, under {_BALANCED} is balanced."
    if len(drawn) < len(known):
        note += f" These are the largest {len(drawn)} of {len(known):,}."
    if left_out := [view.glossary.name(name) for name, gap in gaps.items() if not gap]:
        note += f" Too few patients to show for {listed(left_out)}."
    plot = BalancePlot([each for each in known if each in drawn], _BALANCED)
    sentence, after = "", {name: gap.after for name, gap in known if gap.after is not None}
    if after:
        name, over = max(after, key=after.__getitem__), sum(gap > _BALANCED for gap in after.values())
        sentence = (
            f"After weighting, {over or 'none'} of {len(after):,} characteristics "
            f"{'differs' if over <= 1 else 'differ'} by more than {_BALANCED} standard deviations. "
            f"The largest difference is {after[name]:.2f}, in {name}. {_by_chance(view)}"
        ).strip()
    return sentence, Figure("balance", table.caption, plot, "In the primary data", note), table


def _by_chance(view: ResultView) -> str:
    sizes = sorted(count.true for count in view.arms().values())
    if view.unit != "patients" or len(sizes) > 2:
        return ""
    reach = 1.96 * math.sqrt(1 / sizes[0] + 1 / sizes[1])
    return f"In a randomised trial of this size, one difference in twenty would exceed {reach:.2f} by chance."


def propensities(view: ResultView, baseline: Baseline) -> tuple[Figure, Table]:
    pairs, rows = [], []
    for arm, histograms in baseline.propensities.items():
        name, other = view.arm_name(arm), baseline.arms[0] if len(baseline.arms) == 2 else None
        upper = Histogram(f"Given {name}", view.colour(arm), histograms.given)
        rest, colour = ("another treatment", GREY) if other is None else (view.arm_name(other), view.colour(other))
        lower = Histogram(f"Given {rest}", colour, histograms.others)
        pairs.append((f"Chance of being given {name}", upper, lower))
        rows += [(name, side.label, each.low, each.high, each.rows) for side in (upper, lower) for each in side.bins]
    caption = "Propensity scores, by the treatment given"
    note = "The treatments can be compared where both sides have patients."
    if view.mask.limit > 1:
        note += f" A bin with fewer than {view.mask.limit:,} patients is joined to its neighbour, and drawn wider."
    frame = pd.DataFrame(rows, columns=["Propensity for", "Group", "from", "to", view.unit])
    figure = Figure("propensities", caption, Mirrors(pairs), "The share of each group in each step of 0.05", note)
    return figure, Table("propensities", caption, frame.set_index(["Propensity for", "Group"]), note)
