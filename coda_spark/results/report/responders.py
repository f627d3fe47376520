"""Who responds: the test of heterogeneity, the strongest covariates, and the gain from ranking patients."""

from collections.abc import Callable, Mapping

import pandas as pd

from coda_spark.diagnostics.responders import PROGNOSIS
from coda_spark.estimation.intervals import p_text
from coda_spark.results.report.drawing.curves import Curve, Curves
from coda_spark.results.report.drawing.forest import Estimate, Forest
from coda_spark.results.report.exhibits import Figure, Lead, Note, Section, Table
from coda_spark.results.report.numbers import decimals_for, estimate_and_interval, listed
from coda_spark.results.report.result_view import ResultView
from coda_spark.rules.text import shown
from coda_spark.schemas.estimates import Value
from coda_spark.schemas.heterogeneity import Heterogeneity, Modifier, Targeting

_MOST_SHOWN = 3
_TITLE = "Who responds"


def responders(view: ResultView) -> Section | None:
    if not (found := view.result.heterogeneity) or view.estimates_withheld:
        return None
    parts: list[str | Lead | Note | Table | Figure | None] = [Lead(*_verdict(view, found))]
    rows: list[Estimate | str] = []
    for heading, effects in _clearest(view, found):
        rows += [heading, *(Estimate(group, value) for group, value in effects.items())] if effects else []
    if rows:
        note = "The search picked these, so their differences may be overstated. Each p-value allows for the search."
        plot = Forest(rows, 0, value_title=f"Effect ({view.level} interval)")
        parts.append(Figure("effect_modifiers", "What the effect varies with", plot, f"On {view.outcome.scale}", note))
    tables = [_table(view, found)]
    if targeting := found.targeting:
        parts += [_rate(view, targeting), _figure(view, targeting)]
        tables += [Table("targeting", "Gain in the most promising, by their share", targeting.curve)] * bool(
            targeting.toc
        )
    return Section("responders", _TITLE, [*parts, Note(_sampled(found)) if found.sampled_rows else None], tables)


def responder_lines(view: ResultView, table: Callable[[Mapping[str, Value]], list[str]]) -> list[str]:
    """Return the printout's section, its title first. `table` aligns some estimates."""
    if not (found := view.result.heterogeneity):
        return []
    lines = [_TITLE, shown(_verdict(view, found)[0])]
    for heading, effects in _clearest(view, found):
        lines += [
            shown(heading),
            *(table({f"  {shown(group)}": each for group, each in effects.items()}) if effects else []),
        ]
    if targeting := found.targeting:
        lines.append(shown(f"Gain from ranking patients for {_choice(view, targeting)} (positive is better)"))
        lines += table({"  RATE (AUTOC)": targeting.autoc, "  Qini": targeting.qini})
    return [*lines, *([_sampled(found)] if found.sampled_rows else [])]


def _verdict(view: ResultView, found: Heterogeneity) -> tuple[str, str]:
    scale = "The effect here is a difference between arms, and not a ratio."
    if found.p <= view.settings.alpha:
        verdict = f"The effect of treatment varies between patients ({p_text(found.p)})."
        return verdict, f"{scale} It can vary while the same arm is best for all."
    verdict = f"The effect of treatment is not shown to vary between patients ({p_text(found.p)})."
    return verdict, f"That is no proof that it is the same for all: small differences go unseen. {scale}"


def _clearest(view: ResultView, found: Heterogeneity) -> list[tuple[str, dict[str, Value]]]:
    """Return a heading and the effects by group, for the strongest of the covariates that are significant."""
    named: list[tuple[str | None, Modifier]] = [*list(found.modifiers.items())[:_MOST_SHOWN]]
    named += [(None, found.prognosis)] if found.prognosis else []
    return [
        (
            f"By {_name(view, column, each)} ({p_text(each.adjusted_p)}): {_contrast(view, each)}",
            {view.glossary.value(column or "", group): value for group, value in each.effects.items()},
        )
        for column, each in named
        if each.adjusted_p <= view.settings.alpha
    ]


def _name(view: ResultView, column: str | None, modifier: Modifier) -> str:
    partners = f", together with {listed(view.names(modifier.partners))}" if modifier.partners else ""
    return (PROGNOSIS if column is None else view.glossary.name(column)) + partners


def _contrast(view: ResultView, modifier: Modifier) -> str:
    return f"{view.arm_name(modifier.arm)} less {view.arm_name(modifier.versus)}"


def _table(view: ResultView, found: Heterogeneity) -> Table:
    frame = found.covariates
    frame["partners"] = [", ".join(view.names(each)) for each in frame.partners]
    frame = frame.rename(index=view.glossary.name)
    note = (
        "An effect is the mean outcome on `arm` less that on `versus`. It is weighted by overlap, so it may differ "
        "from that of the same group among the subgroups. `adjusted_p` allows for the search."
    )
    return Table("effect_modifiers", "Evidence that the effect varies with each covariate", frame, note)


def _choice(view: ResultView, targeting: Targeting) -> str:
    others = [arm for arm in view.arms() if arm != targeting.reference]
    given = view.arm_name(others[0]) if len(others) == 1 else "their best other arm"
    return f"{given} in place of {view.arm_name(targeting.reference)}"


def _rate(view: ResultView, targeting: Targeting) -> str:
    autoc, qini = (
        "{} ({})".format(*estimate_and_interval(each, decimals_for([each.se]), signed=False))
        for each in (targeting.autoc, targeting.qini)
    )
    return (
        f"Patients were ranked for {_choice(view, targeting)}, by models that had not seen them. The rank-weighted "
        f"average treatment effect (RATE, as AUTOC) is {autoc}, and the Qini coefficient is {qini}, with {view.level} "
        "intervals. Both are 0 if the ranking does no better than chance."
    )


def _figure(view: ResultView, targeting: Targeting) -> Figure | None:
    if not targeting.toc:
        return None
    points = pd.concat([targeting.curve, targeting.curve.iloc[:1].set_axis([1.0]) * 0])
    curve = Curve(
        f"Estimate, with {view.level} intervals",
        *(each.tolist() for each in (points.index, points.estimate, points.low, points.high)),
    )
    plot = Curves(
        [curve],
        "Share treated, the most promising first",
        "Their benefit, less that of all",
        x_percent=True,
        reference=0,
    )
    subtitle = f"For {_choice(view, targeting)}. Positive is better"
    return Figure(
        "targeting", "Gain from treating the most promising first", plot, subtitle, "RATE is the area under this curve."
    )


def _sampled(found: Heterogeneity) -> str:
    return (
        f"Each covariate was tested on all rows. Joint tests and the ranking used a sample of {found.sampled_rows:,}."
    )
