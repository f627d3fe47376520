"""The rules that the user supplies, in the form that the passes need."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from coda_spark.arrays import Ints, add_each
from coda_spark.cells import label_text, look_up, refuse_bad_numbers
from coda_spark.data.dataset import Dataset
from coda_spark.data.encoding import GROUP, Encoding, Locate
from coda_spark.data.layout import GIVEN
from coda_spark.data.profile import lacking_covariates
from coda_spark.data.profiling import ProfiledSource
from coda_spark.errors import InputError, nearest
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.estimation.value_pass import Assignment, Request
from coda_spark.io.readers.rule_columns import why_not_read
from coda_spark.io.readers.source_spec import RULE
from coda_spark.rules.exceptions import diversions_of
from coda_spark.rules.features import Columns
from coda_spark.rules.rule import Rule
from coda_spark.rules.spelling import about_unseen, count_unseen, seen_levels
from coda_spark.schemas.settings import Settings

# Text is SQL, whose result each source already holds: see `Source.given`.
GivenRule = Rule | str | Callable[[pd.DataFrame], object]
_CALLED_AGAIN = 1000  # rows of a batch, on which a function must give the same without the others


def called(rule: GivenRule, role: str) -> str:
    """Return what messages call a rule in this role."""
    return "the rule" if role == RULE else "the rule in service" if isinstance(rule, Rule) else "the guideline"


def refuse_code(rule: GivenRule) -> None:
    """Refuse a rule that cannot be sent to a site that keeps its rows, because it is code."""
    if not isinstance(rule, Rule):
        raise InputError(
            f"The rule is {'a SQL expression' if isinstance(rule, str) else 'a function'}, and a site that keeps "
            "its rows runs no code. Give it as a rule.json or a fitted rule, or leave those sites out."
        )


class _Reader(NamedTuple):
    """Gives each raw row a code under one rule: its leaf, or after the leaves, the place of what went wrong."""

    code: Locate
    arms: tuple[int, ...]  # these three as in `Assignment`
    descriptions: tuple[str, ...]
    diversions: int = 0
    faults: tuple[str, ...] = ()  # each follows the source's name, and may have $rows


@dataclass(frozen=True)
class SuppliedRules:
    """The rules of one run, by their roles. Each one's code is a digit of the number in the encoded column GROUP."""

    readers: Mapping[str, _Reader]

    @staticmethod
    def of(
        rules: Mapping[str, GivenRule | None], profiled: Sequence[ProfiledSource], settings: Settings
    ) -> SuppliedRules:
        given = {role: rule for role, rule in rules.items() if rule is not None}
        return SuppliedRules({role: _reader(rule, role, profiled, settings) for role, rule in given.items()})

    @property
    def locate(self) -> Locate | None:
        """What gives a raw row that number, or None if there are no rules."""
        return partial(_number, [each.code for each in self.readers.values()], self._sizes) if self.readers else None

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(len(each.arms) + len(each.faults) for each in self.readers.values())

    def assignment(self, role: str) -> Assignment:
        """Return the assignment that reads a scored row's leaf back."""
        reader, place, sizes = self.readers[role], list(self.readers).index(role), self._sizes

        def leaf(rows: ScoredRows) -> Ints:
            assert rows.leaf is not None
            return rows.leaf // math.prod(sizes[place + 1 :]) % sizes[place]

        return Assignment(leaf, reader.arms, reader.descriptions, reader.diversions)

    def refuse_unassigned(self, datasets: Sequence[Dataset]) -> None:
        """Refuse a rule that leaves some row with no arm. Only code can, and finding out takes a pass."""
        for dataset in datasets if any(each.faults for each in self.readers.values()) else ():
            if dataset.lacks_covariates:  # no rule was applied to it
                continue
            counts = dataset.table.reduce(partial(_count_codes, sizes=self._sizes), add_each)
            for reader, by_code in zip(self.readers.values(), counts, strict=True):
                for fault, rows in zip(reader.faults, by_code[len(reader.arms) :].tolist(), strict=True):
                    if rows:
                        raise InputError(f"{dataset.name}: {fault.replace('$rows', f'{rows:,}', 1)}")


def _number(codes: Sequence[Locate], sizes: tuple[int, ...], batch: pd.DataFrame) -> Ints:
    return np.ravel_multi_index([code(batch) for code in codes], sizes)


def _count_codes(batch: pd.DataFrame, sizes: tuple[int, ...]) -> list[Ints]:
    codes = np.unravel_index(batch[GROUP].to_numpy(np.int64), sizes)
    return [np.bincount(each, minlength=size) for each, size in zip(codes, sizes, strict=True)]


def _reader(rule: GivenRule, role: str, profiled: Sequence[ProfiledSource], settings: Settings) -> _Reader:
    if not isinstance(rule, Rule):
        return _code_reader(rule, role, profiled, settings)
    encoding, recommended = profiled[0].encoding, [label_text(rule._arms[arm]) for arm in rule._leaf_arms()]
    try:
        _refuse_unfit_rule(rule, recommended, profiled)
    except InputError as fault:
        raise fault if role == RULE else InputError(f"The rule in service cannot be compared. {fault}") from None
    arms = tuple(map(encoding.arms.index, recommended))
    return _Reader(partial(_leaves, rule, encoding), arms, rule._leaf_descriptions(), diversions_of(rule))


def _code_reader(
    rule: str | Callable[[pd.DataFrame], object], role: str, profiled: Sequence[ProfiledSource], settings: Settings
) -> _Reader:
    """Return the reader of SQL or a function, with a leaf for each arm. An executor's own error would lose its type."""
    encoding, name = profiled[0].encoding, called(rule, role)
    arms = {arm: place for place, arm in enumerate(encoding.arms)}
    # A comparison gives true and false, which stand for arms 1 and 0, and the other way round.
    alike = ("true", "1"), ("false", "0"), ("1", "true"), ("0", "false")
    needed = f"It must give each row one of {list(encoding.labels)}"
    faults = [
        f"for $rows rows {name} gives nothing. {needed}, also where a covariate is missing"
        + (", as coalesce or ELSE does." if isinstance(rule, str) else "."),
        f"for $rows rows {name} gives a label that is not in column {settings.treatment!r}. {needed}.",
        f"{name} gives neither one arm for each row of its frame, nor one for all. {needed}.",
        f"for $rows rows {name} gives true or false, and not an arm. {needed}, as "
        + ("CASE WHEN ... THEN ... ELSE ... END does." if isinstance(rule, str) else "numpy.where does."),
        f"{name} gives a row another arm when it sees fewer rows, and it is called on batches. Work out any median, "
        "rank or random draw beforehand, so that it treats each row on its own.",
    ]
    nothing, unknown, misshapen, flag, across_rows, first_hidden = range(len(arms), len(arms) + 6)
    spellings = {"true": flag, "false": flag} | {word: arms[arm] for word, arm in alike if arm in arms} | arms
    hidden = [] if isinstance(rule, str) else [str(each) for each in profiled[0].source.table.columns]
    hidden = [column for column in hidden if column not in settings.covariates]
    faults += [f"{name} reads {why_not_read(each, settings)}. It may use covariates alone." for each in hidden]
    if isinstance(rule, str):
        _refuse_unapplied(role, profiled)

    def code(batch: pd.DataFrame) -> Ints:
        if isinstance(rule, str):
            labels = batch[GIVEN + role]
        else:
            try:
                given = np.asarray(rule(encoding.covariate_frame(batch)), object)
            except (KeyError, AttributeError, NameError) as fault:  # as pandas answers frame["y"], frame.y and eval
                if not (asked := [place for place, column in enumerate(hidden) if repr(column) in str(fault)]):
                    raise
                return np.full(len(batch), first_hidden + asked[0])
            if given.shape not in ((), (len(batch),)):
                return np.full(len(batch), misshapen)
            labels = pd.Series(np.broadcast_to(given, len(batch)))
        codes = look_up(labels, spellings, unknown)
        return np.where(codes < 0, nothing, codes)

    def checked(batch: pd.DataFrame) -> Ints:
        codes, few = code(batch), min(len(batch) // 3, _CALLED_AGAIN)
        is_alike = isinstance(rule, str) or not few or (code(batch.iloc[:few]) == codes[:few]).all()
        return codes if is_alike else np.full(len(batch), across_rows)

    descriptions = tuple(f"patients whom {name} gives {label!r}" for label in encoding.labels)
    return _Reader(checked, tuple(arms.values()), descriptions, faults=tuple(faults))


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


def _refuse_unapplied(role: str, profiled: Sequence[ProfiledSource]) -> None:
    """Refuse a SQL rule that was not worked out in some source, because a covariate has no column there."""
    for source, encoding, profile, _ in profiled:
        if role not in source.given and not lacking_covariates(profiled[0].profile, profile):
            absent = next(name for name in encoding.covariates if name not in source.table.columns)
            raise InputError(
                f"{source.name}: there is no column {absent!r}, and in the primary it is missing in every row. "
                "Leave it out of covariates."
            )
