"""A rule that the user supplies, in the form that the passes need."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from coda_spark.arrays import Ints
from coda_spark.cells import label_text, look_up, refuse_bad_numbers
from coda_spark.data.dataset import Dataset
from coda_spark.data.encoding import GROUP, Encoding, Locate
from coda_spark.data.profile import lacking_covariates
from coda_spark.data.profiling import ProfiledSource
from coda_spark.errors import InputError, nearest
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.estimation.value_pass import Assignment, Request
from coda_spark.rules.exceptions import diversions_of
from coda_spark.rules.features import Columns
from coda_spark.rules.rule import Rule
from coda_spark.rules.spelling import about_unseen, count_unseen, seen_levels


@dataclass(frozen=True)
class SqlRule:
    """An expression whose result each source already holds, in its `given` column."""

    expression: str


GivenRule = Rule | SqlRule | Callable[[pd.DataFrame], object]


def refuse_code(rule: GivenRule) -> None:
    """Refuse a rule that cannot be sent to a site that keeps its rows, because it is code."""
    if not isinstance(rule, Rule):
        raise InputError(
            f"The rule is {'a SQL expression' if isinstance(rule, SqlRule) else 'a function'}, and a site that keeps "
            "its rows runs no code. Give it as a rule.json or a fitted rule, or leave those sites out."
        )


def prepare(rule: GivenRule, profiled: Sequence[ProfiledSource]) -> tuple[Locate, Assignment]:
    """Return what finds a raw row's leaf while it is encoded, and the assignment that reads that leaf back."""
    encoding = profiled[0].encoding
    arms = {arm: place for place, arm in enumerate(encoding.arms)}

    def stored_leaf(rows: ScoredRows) -> Ints:
        assert rows.leaf is not None
        return rows.leaf

    if isinstance(rule, Rule):
        recommended = [label_text(rule._arms[arm]) for arm in rule._leaf_arms()]
        _refuse_unfit_rule(rule, recommended, profiled)
        leaf_arms = tuple(map(arms.__getitem__, recommended))
        assignment = Assignment(stored_leaf, leaf_arms, rule._leaf_descriptions(), diversions_of(rule))
        return partial(_leaves, rule, encoding), assignment

    if isinstance(rule, SqlRule):
        _refuse_unapplied(profiled)

    # A comparison gives true and false, which stand for arms 1 and 0.
    spellings = {word: arms[digit] for word, digit in (("true", "1"), ("false", "0")) if digit in arms} | arms

    def locate(batch: pd.DataFrame) -> Ints:
        if isinstance(rule, SqlRule):
            return look_up(batch["given"], spellings)
        labels = np.asarray(rule(encoding.covariate_frame(batch)), object)
        if labels.shape not in ((), (len(batch),)):
            return np.full(len(batch), -1, np.int64)
        return look_up(pd.Series(np.broadcast_to(labels, len(batch))), spellings)

    descriptions = tuple(f"patients whom the rule gives {label!r}" for label in encoding.labels)
    return locate, Assignment(stored_leaf, tuple(range(len(arms))), descriptions)


def value_requests(rule: GivenRule, assignment: Assignment) -> list[Request]:
    """Return the requests for the rule's value: with the sources and its gains, and from the primary alone."""
    # Sites are sent the rule without its reference, which describes another site's patients.
    sent = replace(rule, _reference=None) if isinstance(rule, Rule) else None
    return [
        Request(assignment, borrow=True, gains=True, rule=sent, subject="the value"),
        Request(assignment, borrow=False),
    ]


def _leaves(rule: Rule, encoding: Encoding, batch: pd.DataFrame) -> Ints:
    return rule._leaf(rule._reading(encoding.raw_covariates(batch)).read(rule._features))


def unseen_level_warnings(rule: GivenRule, profiled: Sequence[ProfiledSource]) -> list[str]:
    """Return warnings of levels that a fitted rule never saw. It reads the raw tables, so call it before sampling."""
    if not isinstance(rule, Rule):
        return []
    warnings = []
    for source, encoding, profile, table in profiled:
        inners = dict(zip(encoding.covariates, encoding.layout.covariates, strict=True))
        if lacking_covariates(profiled[0].profile, profile):  # the rule is not applied to it
            continue
        for column, seen in seen_levels(rule._features).items():
            if inners[column] in profile.labels:
                counts, rows = profile.labels[inners[column]].levels, profile.used
                unseen = count_unseen(counts, seen)
            else:  # codes, which this evaluation takes for numbers
                count = partial(_count_unseen, encoding=encoding, column=column, seen=seen)
                unseen, rows = table.reduce(count, operator.add), profile.read
            warnings += about_unseen(source.name, {column: unseen}, rows, rule._reference)
    return warnings


def _count_unseen(batch: pd.DataFrame, encoding: Encoding, column: str, seen: frozenset[int]) -> int:
    return count_unseen(Columns(encoding.raw_covariates(batch)).level_counts(column), seen)


def _refuse_unfit_rule(rule: Rule, recommended: Sequence[str], profiled: Sequence[ProfiledSource]) -> None:
    encoding, layout = profiled[0].encoding, profiled[0].encoding.layout
    for feature in rule._features:
        if feature.column not in encoding.covariates:
            raise InputError(
                f"The rule tests {feature.column!r}, which is no covariate. Add it to covariates, so that it is "
                f"adjusted for. {nearest(feature.column, encoding.covariates)}"
            )
        inner = layout.covariates[encoding.covariates.index(feature.column)]
        if feature.kind != "text" and layout.kinds[inner] == "text":
            for each in profiled:
                labels = each.profile.labels[inner]
                refuse_bad_numbers(each.source.name, feature.column, labels.count - labels.number_like, 0)
    for arm in recommended:
        if arm not in encoding.arms:
            raise InputError(
                f"primary, column {layout.names['a']!r}: the rule recommends {arm!r}, and the arms are "
                f"{list(encoding.arms)}. Evaluate a rule that uses the primary's labels."
            )


def _refuse_unapplied(profiled: Sequence[ProfiledSource]) -> None:
    """Refuse a SQL rule that was not worked out in some source, because a covariate has no column there."""
    for source, encoding, profile, _ in profiled:
        if source.given is None and not lacking_covariates(profiled[0].profile, profile):
            absent = next(name for name in encoding.covariates if name not in source.table.columns)
            raise InputError(
                f"{source.name}: there is no column {absent!r}, and in the primary it is missing in every row. "
                "Leave it out of covariates."
            )


def refuse_unassigned(datasets: Sequence[Dataset]) -> None:
    for dataset in datasets:
        if dataset.lacks_covariates:  # the rule was not applied to it
            continue
        if lost := dataset.table.reduce(lambda batch: int((batch[GROUP] < 0).sum()), operator.add):
            raise InputError(
                f"{dataset.name}: for {lost:,} rows the rule gives nothing, or a label that is not in column "
                f"{dataset.encoding.layout.names['a']!r}. It must give each row one of {list(dataset.encoding.labels)}."
            )
