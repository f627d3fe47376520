"""The picture of a rule: its branches, and the patients and benefit of each leaf."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist

from coda_spark.cells import Label
from coda_spark.results.report.masking import Count
from coda_spark.results.report.numbers import decimals_for, estimate_and_interval, percent
from coda_spark.results.report.result_view import ResultView, arm_key
from coda_spark.results.report.search import leaf_agreements
from coda_spark.results.report.wording import answer, category_notes, paths
from coda_spark.rules.exceptions import RuleWithExceptions
from coda_spark.schemas.estimates import Value
from coda_spark.schemas.glossary import Glossary
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.result import LeafReport
from coda_spark.schemas.settings import PRIMARY

_MOST_LEAVES = 64


@dataclass(frozen=True)
class Leaf:
    arm: str
    colour: int
    rows: Count | None = None  # None if the result records no leaves
    share: str = ""
    followed: Count | None = None
    benefit: tuple[str, str, str] | None = None
    agreement: str = ""
    is_exception: bool = False


@dataclass(frozen=True)
class Branch:
    column: str
    answer: str
    takes_missing: bool
    below: list[Branch] | Leaf | None  # None past the last leaf that is drawn


@dataclass(frozen=True)
class Tree:
    top: list[Branch] | Leaf | None
    depth: int
    leaves: int
    drawn: int
    notes: Sequence[str] = ()
    exceptions: Sequence[Branch] = ()


def tree(view: ResultView) -> Tree:
    rule, leaves, exceptions = view.stored_rule, _leaves(view), []
    if isinstance(excepting := view.rule, RuleWithExceptions):
        for diversion, leaf in zip(excepting._exceptions.diversions, leaves, strict=False):
            barred = excepting._exceptions.contraindications[diversion.contraindication]
            never = f"Never {view.arm_name(excepting._arms[barred.arm])} if"
            exceptions.append(Branch(never, barred.who(view.glossary), False, leaf))
        leaves = leaves[len(exceptions) :]
    if rule is None or rule["kind"] == "linear":
        words = "The highest score is for" if rule else "The rule chooses"
        branches = [Branch(words, leaf.arm, False, leaf) for leaf in leaves]
        return Tree(branches, 1, len(leaves), len(leaves), exceptions=exceptions)
    routes = list(paths(rule["tree"]))
    leaves = leaves or [Leaf(view.arm_name(arm), _colour(view, arm)) for _, arm in routes]
    drawn = leaves[:_MOST_LEAVES]
    depth = max(len(path) for path, _ in routes)
    top = _grow(rule["tree"], drawn[::-1], view.glossary)
    return Tree(top, depth, len(routes), len(drawn), category_notes(rule, view.glossary), exceptions)


def _grow(node: Json, left_to_draw: list[Leaf], glossary: Glossary) -> list[Branch] | Leaf | None:
    if not left_to_draw:
        return None
    if "recommend" in node:
        return left_to_draw.pop()
    takes_missing = None if node["left_if"] == "present" else node["missing"]
    return [
        Branch(
            glossary.name(node["column"]),
            answer(node, side, glossary, brief=True),
            side == takes_missing,
            _grow(node[side], left_to_draw, glossary),
        )
        for side in ("left", "right")
    ]


def _leaves(view: ResultView) -> list[Leaf]:
    leaves, total = view.result.leaves, view.rows(PRIMARY)
    decimals = decimals_for(leaf.benefit.se for leaf in leaves if leaf.benefit)
    return [
        Leaf(
            view.arm_name(leaf.recommend),
            _colour(view, leaf.recommend),
            rows,
            percent(rows, total),
            followed,
            _benefit(view, leaf, decimals),
            agreement,
            leaf.exception,
        )
        for leaf, (rows, followed), agreement in zip(leaves, leaf_counts(view), leaf_agreements(view), strict=True)
    ]


def leaf_counts(view: ResultView) -> Iterator[tuple[Count, Count]]:
    """Return each leaf's rows, and those of them who were given its arm."""
    leaves, arms = view.result.leaves, view.arms()
    sizes, followed = view.mask.parts([leaf.rows for leaf in leaves]), []
    for leaf, size in zip(leaves, sizes, strict=True):
        arm = arm_key(leaf.recommend)
        count = view.mask.part(leaf.arms[arm], leaf.rows)
        bounds_another = size.true and not (size.exact and arms[arm].exact) and not count.small
        followed.append(count.blanked() if bounds_another else count)
    exact = [place for place, count in enumerate(followed) if count.exact and sizes[place].true]
    if len(arms) == 2 and exact and sum(not count.exact for count in followed) == 1:
        # With two arms, the other leaves and the arms' totals would give the masked one away.
        place = max(exact, key=lambda each: sizes[each].true)
        followed[place] = followed[place].blanked()
    return zip(sizes, followed, strict=True)


def _colour(view: ResultView, arm: Label) -> int:
    arms = list(view.arms())
    return arms.index(arm_key(arm)) if arm_key(arm) in arms else 0


def _benefit(view: ResultView, leaf: LeafReport, decimals: int) -> tuple[str, str, str] | None:
    """Return the estimate, its interval and the other arm. An in-sample one, which is no finding, has no interval."""
    if not (benefit := leaf.benefit) or leaf.over is None or view.too_few(PRIMARY):
        return None
    if min(leaf.arms[arm_key(arm)] for arm in (leaf.recommend, leaf.over)) < view.mask.limit:
        return None
    margin = -NormalDist().inv_cdf(view.settings.alpha / 2) * benefit.se
    low = benefit.estimate - margin if benefit.low is None else benefit.low
    high = benefit.estimate + margin if benefit.high is None else benefit.high
    value = Value(benefit.estimate, benefit.se, low, high)
    estimate, interval = estimate_and_interval(value, decimals, signed=True)
    return estimate, "" if benefit.in_sample else interval, view.arm_name(leaf.over)
