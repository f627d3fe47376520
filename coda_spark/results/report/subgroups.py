"""The effects and the rule's gains by subgroup: as frames, and as sections of the report with forest plots."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import pandas as pd

from coda_spark.estimation.intervals import p_text
from coda_spark.results.report.average_effects import (
    EVERY_PAIR_UP_TO,
    main_contrasts,
    pair_name,
    ratio_figures,
    ratio_text,
)
from coda_spark.results.report.drawing.canvas import GREY
from coda_spark.results.report.drawing.forest import Estimate, Forest
from coda_spark.results.report.exhibits import Figure, Section, Table
from coda_spark.results.report.masking import MASKED, Count
from coda_spark.results.report.result_view import ResultView
from coda_spark.results.report.wording import path_text, paths
from coda_spark.schemas.averages import AverageEffects, Contrast, Grouping, Interaction, Subgroup
from coda_spark.schemas.estimates import Value

_EFFECT = ["patients", "estimate", "se", "low", "high", "p", "p_interaction", "mean_arm", "mean_versus"]
_RATIO = {"estimate": "risk_ratio", "low": "ratio_low", "high": "ratio_high"}
_RISK = (
    "Baseline risk is highest where the worst outcome is predicted. The prediction is from other patients, and is "
    "averaged over the treatments."
)
_WITHHELD = (
    "An effect is withheld where too few patients on an arm have a known outcome, or where it would give away such a "
    "group's by subtraction."
)


def _groupings(view: ResultView) -> Iterator[Grouping]:
    """Yield the result's groupings, with the leaves in the report's words."""
    for grouping in view.result.subgroups:
        names = _leaf_names(view) if grouping.kind == "leaves" else {}
        yield replace(
            grouping, groups=[replace(each, name=names.get(each.name, each.name)) for each in grouping.groups]
        )


def _leaf_names(view: ResultView) -> dict[str, str]:
    """Return a tree's leaves in the glossary's words, by their raw ones. Any exceptions' leaves come before them."""
    if not (view.stored_rule and view.stored_rule["kind"] == "tree"):
        return {}
    words = [path_text(path, view.glossary) for path, _ in paths(view.stored_rule["tree"])]
    return {leaf.where: text for leaf, text in zip(view.result.leaves[::-1], words[::-1], strict=False) if text}


def _of_pair(among: Any, pair: Contrast) -> Any:
    """Return the `Contrast` or `Interaction` that is of the same two arms, or None."""
    return next((each for each in among if (each.arm, each.versus) == (pair.arm, pair.versus)), None)


def _cell(count: Count) -> int | str:
    return count.true if count.exact else str(count)


def _with_counts(view: ResultView, grouping: Grouping, *, valued: bool = False) -> Iterator[tuple[Subgroup, Count]]:
    counts = [each.valued if valued else each.patients for each in grouping.groups]
    gaps = [count - total for count in counts for total in _unlike_totals(view, grouping)]
    gaps += [] if valued else [each.valued - each.patients for each in grouping.groups if each.valued]
    parts = view.mask.parts(counts)
    if any(view.mask.count(abs(gap)).small for gap in gaps):  # all, since their total is known
        parts = [each.blanked() for each in parts]
    return zip(grouping.groups, parts, strict=True)


def _unlike_totals(view: ResultView, grouping: Grouping) -> Iterator[int]:
    """Yield the counts in Table 1 that may differ from a group's by a handful, who were joined or left out."""
    effects, baseline = view.result.average_effects, view.result.baseline
    leaves_out = effects and effects.as_permitted and not any(each.valued for each in grouping.groups)
    for described in (baseline.covariates[name] for name in grouping.covariates) if baseline else ():
        rows = described.categories
        if leaves_out or any(row.other or len(row.levels) + row.missing > 1 for row in rows):
            yield from (row.total[0] for row in rows if row.total and row.total[0] == row.total[1])


def subgroups_frame(view: ResultView, effects: AverageEffects) -> pd.DataFrame:
    """Return `Model.subgroups`."""
    index, rows = [], []
    for grouping in _groupings(view):
        for pair in effects.contrasts:
            test: Interaction | None = _of_pair(grouping.interactions, pair)
            for group, count in _with_counts(view, grouping):
                row: dict[str, Any] = {"patients": _cell(count), "arm": pair.arm, "versus": pair.versus}
                row["p_interaction"] = test.p if test else math.nan
                if own := _of_pair(group.contrasts, pair):
                    row |= asdict(own.difference) | {"p": own.p}
                    means = {"mean_arm": group.means.get(pair.arm), "mean_versus": group.means.get(pair.versus)}
                    row |= {key: mean.estimate for key, mean in means.items() if mean}
                    if own.risk_ratio:
                        row |= {name: ratio_figures(own.risk_ratio)[key] for key, name in _RATIO.items()}
                index.append((grouping.name, group.name, pair_name(view, pair)))
                rows.append(row)
    columns = [*_EFFECT, *(_RATIO.values() if effects.contrasts[0].risk_ratio else ()), "arm", "versus"]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(index, names=["grouping", "group", "contrast"]), columns)


def _gains(view: ResultView, effects: AverageEffects, group: Subgroup) -> dict[str, Value | None]:
    """Return the gain over the care given, and over each arm for all that is not the rule itself."""
    one_arm, others = group.gains.one_arm if group.gains else {}, view.shown_gains(effects.means)
    by_arm = {f"{view.arm_name(arm)} for all": one_arm.get(arm) if others[arm] else None for arm in others}
    return {"the care given": group.gains.given_care if group.gains else None} | by_arm


def gains_frame(view: ResultView, effects: AverageEffects) -> pd.DataFrame:
    """Return `Model.subgroup_gains`."""
    index, rows = [], []
    for grouping in (each for each in view.result.subgroups if each.kind == "covariate"):
        for group, count in _with_counts(view, grouping, valued=True):
            for other, gain in _gains(view, effects, group).items():
                index.append((grouping.name, group.name, other))
                rows.append({"patients": _cell(count)} | (asdict(gain) if gain else {}))
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(index, names=["grouping", "group", "over"]), _EFFECT[:5])


def subgroups(view: ResultView) -> Section | None:
    effects = view.result.average_effects
    if not (effects and view.result.subgroups) or view.estimates_withheld:
        return None
    kinds = {each.kind for each in view.result.subgroups}
    notes = ["A test of interaction asks whether all groups have one difference, with no allowance for multiple tests."]
    if any(len(group.contrasts) < len(effects.contrasts) for each in view.result.subgroups for group in each.groups):
        notes.append(_WITHHELD)
    if "risk" in kinds:
        notes.append(_RISK)
    if "leaves" in kinds and view.fit:
        notes.append("These patients chose the rule's groups, so those effects are corrected for that, and not tested.")
    if effects.as_permitted:
        notes.append("Only patients who may get every treatment are counted.")
    pairs, note = main_contrasts(effects), " ".join(notes)
    figures = [
        Figure(
            f"subgroups_{place}" if len(pairs) > 1 else "subgroups",
            f"Effect in each group: {pair_name(view, pair)}",
            _forest(view, effects, pair),
            f"Difference in {view.outcome.scale}",
            note if pair is pairs[-1] else "",
        )
        for place, pair in enumerate(pairs, 1)
    ]
    table = Table("subgroups", "Effects in subgroups", subgroups_frame(view, effects), note)
    return Section("subgroups", "Effects in subgroups", [*figures, _by_risk(view, effects)], [table])


def _by_risk(view: ResultView, effects: AverageEffects) -> Table | None:
    """Return each arm's chance and the risk ratios by baseline risk, which the PATH statement asks for too."""
    grouping = next((each for each in view.result.subgroups if each.kind == "risk"), None)
    if not (grouping and effects.contrasts[0].risk_ratio) or len(effects.means) > EVERY_PAIR_UP_TO:
        return None
    rows = {}
    for group in grouping.groups:
        chances = {view.arm_name(arm): f"{min(max(mean.estimate, 0), 1):.1%}" for arm, mean in group.means.items()}
        ratios = {f"Risk ratio, {pair_name(view, each)}": each.risk_ratio for each in group.contrasts}
        rows[group.name] = chances | {name: ratio_text(ratio) for name, ratio in ratios.items() if ratio}
    frame = pd.DataFrame.from_dict(rows, orient="index").fillna(MASKED).rename_axis("Baseline risk")
    note = _RISK + " A risk ratio is that of the event." * bool(view.result.survival)
    return Table("baseline_risk", f"By baseline risk: {view.outcome.scale}", frame, note)


def _forest(view: ResultView, effects: AverageEffects, pair: Contrast) -> Forest:
    rows: list[Estimate | str] = []
    if not (effects.as_permitted or effects.borrowed or view.has_small_group):
        rows.append(Estimate("All patients", pair.difference, GREY))
    for grouping in _groupings(view):
        test = _of_pair(grouping.interactions, pair)
        heading = grouping.name.capitalize() if grouping.kind != "covariate" else grouping.name
        rows.append(f"{heading} (interaction: {p_text(test.p)})" if test else heading)
        for group, count in _with_counts(view, grouping):
            own = _of_pair(group.contrasts, pair)
            rows.append(Estimate(group.name, own and own.difference, count=str(count)))
    return Forest(rows, 0, count_title="Patients", value_title=f"Difference ({view.level} interval)")


def gains_by_group(view: ResultView) -> Section | None:
    effects, groupings = (
        view.result.average_effects,
        [each for each in view.result.subgroups if each.kind == "covariate"],
    )
    if not (effects and groupings and view.result.gains) or view.estimates_withheld:
        return None
    by_other: dict[str, list[Estimate | str]] = {}
    for grouping in groupings:
        for group, count in _with_counts(view, grouping, valued=True):
            label = group.name if group.name == grouping.name else f"{grouping.name}: {group.name}"
            for other, gain in _gains(view, effects, group).items():
                by_other.setdefault(other, [f"Over {other}"]).append(Estimate(label, gain, count=str(count)))
    rows = list(chain(*by_other.values()))
    plot = Forest(rows, 0, count_title="Patients", value_title=f"Gain ({view.level} interval)")
    caption, costs = "The rule's gain in each group", ", before costs" if view.settings.costs else ""
    note = "Where the rule gives a whole group one treatment, its gain there over that treatment is exactly 0."
    figure = Figure("subgroup_gains", caption, plot, f"Positive is better{costs}", note)
    table = Table("subgroup_gains", caption, gains_frame(view, effects), note)
    return Section("subgroup-gains", "Does the rule serve every group?", [figure], [table])
