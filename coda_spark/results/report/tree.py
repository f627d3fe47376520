"""The picture of a rule: its branches, and the patients and benefit of each leaf."""

from collections.abc import Iterator
from dataclasses import asdict
from statistics import NormalDist

import pandas as pd

from coda_spark.cells import Label
from coda_spark.results.report.drawing.boxes import Box, Boxes, Line
from coda_spark.results.report.drawing.canvas import SOFT
from coda_spark.results.report.exhibits import Code, Figure, Lead, Note, Part, Section, Table, table_of
from coda_spark.results.report.masking import Count
from coda_spark.results.report.numbers import decimals_for, estimate_and_interval, percent, plain
from coda_spark.results.report.result_view import ResultView, arm_key
from coda_spark.results.report.search import leaf_agreements
from coda_spark.results.report.wording import answer, category_notes, paths, score_tables
from coda_spark.rules.exceptions import RuleWithExceptions
from coda_spark.schemas.estimates import Value
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.result import LeafReport
from coda_spark.schemas.settings import PRIMARY

_MOST_LEAVES = 64


def rule_section(view: ResultView) -> Section:
    parts: list[Part] = []
    if view.stored_rule and (scores := score_tables(view)):
        parts.append(
            f"The score for {view.arm_name(view.stored_rule['arms'][0])} is always 0. Add up the points below, and "
            "give the treatment with the highest score. A tie goes to the one named first. A line that needs a "
            "missing value adds nothing."
        )
        for place, (arm, points) in enumerate(scores, 1):
            rows = [("+" * (number > 0) + plain(number), words) for number, words in points]
            parts.append(table_of(f"score_{place}", f"Score for {arm}", ["Points", "Term"], rows))
    elif view.sql:
        parts += ["The rule, as it was supplied:", Code(view.sql)]
    parts += [rule_figure(view), *_how_to_read(view)]
    return Section("rule", "Who gets which treatment", parts, [_leaf_table(view)] if view.result.leaves else [])


def _how_to_read(view: ResultView) -> Iterator[Part]:
    if not view.result.leaves:
        return
    text = (
        f"Each group shows its {view.unit} in the primary data, and how many of them in fact got the advised "
        "treatment. Its benefit is how much better the outcome is, on average, with that treatment than with the best "
        "other one."
    )
    is_apparent = any(leaf.benefit and leaf.benefit.in_sample for leaf in view.result.leaves)
    if not view.fit:
        text += f" The {view.level} intervals make no allowance for looking at several groups."
    elif not is_apparent:
        text += f" It has its {view.level} interval, and is less the optimism that comes of choosing the groups."
    if any(leaf_agreements(view)):
        text += " Last is the share who keep that treatment when the search is repeated on half of the data."
    yield Note(text)
    if is_apparent:
        why = "the same patients chose the groups, so they look better than they are."
        yield Lead("These benefits are not findings:", why)


def rule_figure(view: ResultView) -> Figure:
    rule, leaves, special, notes = view.stored_rule, _leaf_boxes(view), [], []
    if isinstance(excepting := view.rule, RuleWithExceptions):
        for diversion, leaf in zip(excepting._exceptions.diversions, leaves, strict=False):
            barred = excepting._exceptions.contraindications[diversion.contraindication]
            never = f"Never {view.arm_name(excepting._arms[barred.arm])} if"
            special.append(Box([Line(never), Line(barred.who(view.glossary), bold=True)], [leaf]))
        leaves = leaves[len(special) :]
    if rule is None or rule["kind"] == "linear":
        words = Line("The highest score is for" if rule else "The rule chooses")
        chosen = zip(view.result.leaves[len(special) :], leaves, strict=True)
        below = [Box([words, Line(view.arm_name(leaf.recommend), bold=True)], [box]) for leaf, box in chosen]
    else:
        leaves = leaves or [_give(view, arm, []) for _, arm in paths(rule["tree"])]
        below, notes = _grow(view, rule["tree"], leaves[:_MOST_LEAVES][::-1]), category_notes(rule, view.glossary)
        if len(leaves) > _MOST_LEAVES:
            notes.insert(0, f"Only the first {_MOST_LEAVES} of {len(leaves):,} groups are drawn.")
    roots = [Box([Line("Special cases", bold=True)], special)] if special else []
    roots.append(Box([Line("All other patients" if special else "All patients", bold=True)], below))
    return Figure("rule", "The rule", Boxes(roots), note=" ".join(notes))


def _grow(view: ResultView, node: Json, left_to_draw: list[Box]) -> list[Box]:
    if not left_to_draw:
        return [Box([Line("Not drawn: see the rule's file")])]
    if "recommend" in node:
        return [left_to_draw.pop()]
    branches = []
    for side in ("left", "right"):
        lines = [
            Line(view.glossary.name(node["column"])),
            Line(answer(node, side, view.glossary, brief=True), bold=True),
        ]
        if node["left_if"] != "present" and node["missing"] == side:
            lines.append(Line("or missing", SOFT))
        branches.append(Box(lines, _grow(view, node[side], left_to_draw)))
    return branches


def _give(view: ResultView, arm: Label, lines: list[Line]) -> Box:
    return Box([Line(f"Give {view.arm_name(arm)}", view.colour(arm), bold=True), *lines], accent=view.colour(arm))


def _leaf_boxes(view: ResultView) -> list[Box]:
    leaves, boxes = view.result.leaves, []
    decimals = decimals_for(leaf.benefit.se for leaf in leaves if leaf.benefit)
    for leaf, (rows, followed), agreement in zip(leaves, leaf_counts(view), leaf_agreements(view), strict=True):
        size = f"Number of {view.unit} masked" if rows.blank else f"{rows} {view.unit}"
        size += f" ({share})" if (share := percent(rows, view.rows(PRIMARY))) else ""
        lines = [Line(size if followed.blank else f"{size}; {followed} got it")]
        lines.append(Line(_benefit_text(view, leaf, decimals), SOFT))
        lines += [Line(f"{agreement.capitalize()} keep it in half-samples", SOFT)] if agreement else []
        boxes.append(_give(view, leaf.recommend, lines if rows.true else [Line(f"No {view.unit} in the primary data")]))
    return boxes


def _benefit_text(view: ResultView, leaf: LeafReport, decimals: int) -> str:
    if leaf.exception:
        return "An exception, so no benefit is estimated"
    if not (leaf.benefit and leaf.over is not None and (value := _benefit(view, leaf))):
        return "Too few to estimate a benefit"
    (estimate, interval), over = estimate_and_interval(value, decimals, signed=True), view.arm_name(leaf.over)
    if leaf.benefit.in_sample:  # it is no finding, and so gets no interval
        return f"Apparent benefit {estimate} over {over} (optimistic)"
    return f"Benefit {estimate} ({interval}) over {over}"


def _leaf_table(view: ResultView) -> Table:
    rows = []
    for leaf, counts in zip(view.result.leaves, leaf_counts(view), strict=True):
        size, followed = (count.true if count.exact else str(count) for count in counts)
        row: Json = {"give": view.arm_name(leaf.recommend), view.unit: size, "got it": followed}
        if leaf.benefit and not leaf.benefit.in_sample and leaf.over is not None and (value := _benefit(view, leaf)):
            row |= {"benefit over": view.arm_name(leaf.over)} | asdict(value)
        rows.append(row)
    index = pd.Index([view.glossed(leaf.where) for leaf in view.result.leaves], name="Group")
    return Table("rule", "The rule's groups, and the benefit in each", pd.DataFrame(rows, index))


def leaf_counts(view: ResultView) -> Iterator[tuple[Count, Count]]:
    """Return each leaf's rows, and those of them who were given its arm."""
    leaves, arms = view.result.leaves, view.arms()
    sizes, followed = view.mask.parts([leaf.rows for leaf in leaves]), []
    for leaf, size in zip(leaves, sizes, strict=True):
        arm = arm_key(leaf.recommend)
        count = view.mask.part(leaf.arms[arm], leaf.rows)
        bounds_another = size.true and not (size.exact and arms[arm].exact) and not count.small
        followed.append(count.blanked() if bounds_another else count)
    if not all(count.exact for count in followed):
        # With the arms' totals, or a row of Table 1, the other leaves would give the masked one away.
        followed = [count.blanked() if count.exact else count for count in followed]
    return zip(sizes, followed, strict=True)


def _benefit(view: ResultView, leaf: LeafReport) -> Value | None:
    if not (benefit := leaf.benefit) or leaf.over is None or view.too_few(PRIMARY):
        return None
    if min(leaf.arms[arm_key(arm)] for arm in (leaf.recommend, leaf.over)) < view.mask.limit:
        return None
    margin = -NormalDist().inv_cdf(view.settings.alpha / 2) * benefit.se
    low = benefit.estimate - margin if benefit.low is None else benefit.low
    high = benefit.estimate + margin if benefit.high is None else benefit.high
    return Value(benefit.estimate, benefit.se, low, high)
