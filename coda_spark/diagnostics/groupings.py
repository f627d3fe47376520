"""The ways in which patients are divided into subgroups: as the setting `subgroups` states, by sex, and by risk."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Literal

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, roundest
from coda_spark.cells import label_text
from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import decoded
from coda_spark.data.encoding import Encoding
from coda_spark.data.labelling import glossary_of
from coda_spark.data.limits import fewest_shown
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.estimation.outcomes.curves import CurveModel
from coda_spark.estimation.score_pass import Breakdown
from coda_spark.rules.conditions import Condition
from coda_spark.rules.features import Columns
from coda_spark.schemas.glossary import Glossary
from coda_spark.schemas.settings import Settings

_SEX = re.compile(r"((is|patient|birth)[_. ]?)?(sex|gender|female|male)", re.IGNORECASE)
_LEFT = ("a rarer value", "not recorded")  # since "other" and "missing" are often levels
_MOST_LEVELS = 20
_FEW_VALUES = 5  # a number with no more is taken by its values
_QUARTERS_FROM = 200  # patients for each arm. Fewer are cut into thirds
_MANY = 5  # times the fewest patients behind a figure
_LEEWAY = 0.05  # of the patients, by which a cut may move to a round number
_QUARTERS = ("lowest quarter", "second quarter", "third quarter", "highest quarter")
_MOST_ROWS = 20_000  # training rows come in the order of their hashes, so the first are a random sample
_TIES = 1e-3  # of the spread of the risks: a hash orders those that are closer


@dataclass(frozen=True)
class Divider:
    """Sorts rows into named groups."""

    name: str
    kind: Literal["covariate", "risk"]
    groups: Sequence[str]
    sort: Callable[[Rows, Floats], Ints]  # the rows and their mu, as rows x arms, to each one's group
    covariates: Sequence[str] = ()  # that it reads


def covariate_dividers(primary: Dataset, settings: Settings) -> list[Divider]:
    """Return a divider for each entry of the setting `subgroups`, and for a covariate that is named as a sex."""
    stated = settings.named_subgroups
    sexes = [name for name in settings.covariates if _SEX.fullmatch(name) and name not in {*stated, *stated.values()}]
    if not (stated or sexes):
        return []
    glossary = glossary_of(settings, primary.source, primary.profile, primary.encoding.layout)
    columns = _ColumnDividers(primary, glossary, fewest_shown(settings.mask_below))
    dividers = [
        columns.divider(glossary.name(text) if name == text else name, text)
        if text in settings.covariates
        else _by_condition(primary, settings, name, text)
        for name, text in stated.items()
    ]
    by_sex = (columns.divider(glossary.name(name), name) for name in sexes)
    return dividers + [each for each in by_sex if len(each.groups) > 1]


def _by_condition(primary: Dataset, settings: Settings, name: str, text: str) -> Divider:
    from coda_spark.data.comparisons import read_clauses  # sqlglot is slow to import

    clauses = read_clauses(text, primary, settings, f"The setting 'subgroups', at {name!r:.80}:")
    read = sorted({each.feature.column for clause in clauses for each in clause})
    return Divider(name, "covariate", (name, "the rest"), partial(_outside, clauses, read, primary.encoding), read)


def _outside(
    clauses: Sequence[Sequence[Condition]], read: Sequence[str], encoding: Encoding, rows: Rows, _: Floats
) -> Ints:
    columns = Columns(decoded(rows.x, encoding, set(read)))
    met = ([each.holds(columns.read([each.feature])[:, 0]) for each in clause] for clause in clauses)
    return 1 - np.any([np.all(each, axis=0) for each in met], axis=0)


@dataclass(frozen=True)
class _ColumnDividers:
    """Divides by a category's levels, or a number's range. The driver's sample decides the groups."""

    primary: Dataset
    glossary: Glossary
    fewest: int  # patients behind a figure

    def divider(self, name: str, column: str) -> Divider:
        encoding, place = self.primary.encoding, self.primary.encoding.covariates.index(column)
        values = self.primary.training.x[:, place]
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        if encoding.is_text[place] or len(distinct) <= _FEW_VALUES:
            commonest = distinct[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]].tolist()
            named = self._named(place, [each for each in commonest if self._is_enough(values == each)])
            names, sort = list(named.values()), partial(_level_of, np.array(list(named)))
        else:
            cuts = self._cuts(values)
            names, sort = self._ranges(column, cuts), partial(_range_of, np.array(cuts))

        # Two more places follow the named ones: for other levels, and for missing values.
        first = np.where(np.isnan(values), len(names) + 1, sort(values))
        sizes, goes_to = np.bincount(first, minlength=len(names) + 2), np.arange(len(names) + 2)
        left = " or ".join(word for word, size in zip(_LEFT, sizes[-2:], strict=True) if size)
        if not names or self._is_enough(first >= len(names)) or not left:
            if self._is_enough(first == len(names)) and self._is_enough(first > len(names)):
                names += _LEFT
            else:
                goes_to[-1] = len(names)
                names.append(left or " or ".join(_LEFT))
        else:  # a handful, whose figures would follow by subtraction, joins the group that it changes least
            goes_to[-2:] = largest = int(sizes[:-2].argmax())
            names[largest] += f" (or {left})"
        return Divider(name, "covariate", names, partial(_by_column, place, sort, goes_to), [column])

    def _is_enough(self, chosen: Bools) -> bool:
        """Return whether these rows make a group: they can compare two arms, or are many all the same."""
        rows, arms = self.primary.training, len(self.primary.encoding.arms)
        chosen = chosen if rows.seen is None else chosen & ~np.isnan(rows.seen)  # a figure counts known outcomes
        if self.primary.clustered:
            patients = np.array([rows.patients(chosen & (rows.arm == arm)) for arm in range(arms)])
        else:
            patients = np.bincount(rows.arm[chosen], minlength=arms)
        return bool(np.count_nonzero(patients >= self.fewest) > 1 or patients.max() >= _MANY * self.fewest)

    def _named(self, place: int, codes: Sequence[float]) -> dict[float, str]:
        """Return the words for each of these values of a column, in the column's own order."""
        encoding = self.primary.encoding
        inner, column = encoding.layout.covariates[place], encoding.covariates[place]
        if inner in encoding.levels:
            levels = {code: encoding.levels[inner][int(code)] for code in codes}
            order = encoding.orders.get(inner) or sorted(levels.values(), key=_numbers_by_size)
            levels = dict(sorted(levels.items(), key=lambda each: order.index(each[1])))
        else:
            is_flag = encoding.layout.kinds[inner] == "boolean"
            levels = {code: label_text(bool(code) if is_flag else code) for code in sorted(codes)}
        held = self.primary.profile.numbers[inner].values if inner not in encoding.levels else None
        glossary = self.glossary.with_flags([column]) if held and held <= {0, 1} else self.glossary
        return {code: glossary.value(column, level) for code, level in levels.items()}

    def _cuts(self, values: Floats) -> list[float]:
        """Return round numbers near the thirds or quarters, each with enough patients on both sides."""
        ordered = values[one_row_each(self.primary.training.unit)] if self.primary.clustered else values
        ordered = np.sort(ordered[~np.isnan(ordered)])
        if len(ordered) < 2 * self.fewest:
            return []
        parts = 4 if len(ordered) >= _QUARTERS_FROM * len(self.primary.encoding.arms) else 3
        reach, cuts = max(int(_LEEWAY * len(ordered)), self.fewest // 2), [-math.inf]
        below_the_top = ordered[max(np.searchsorted(ordered, ordered[-1]) - reach, 0)]
        for part in range(1, parts):
            low, high = ordered.take(part * len(ordered) // parts + np.array([-reach, reach]), mode="clip").tolist()
            cut = roundest(float(below_the_top) if low == ordered[-1] else low, high)
            if self._is_enough((values > cuts[-1]) & (values <= cut)) and self._is_enough(values > cut):
                cuts.append(cut)
        return cuts[1:]

    def _ranges(self, column: str, cuts: Sequence[float]) -> list[str]:
        if not cuts:
            return ["any value"]
        amounts = [self.glossary.amount(column, label_text(cut)) for cut in cuts]
        between = (f"above {low}, up to {high}" for low, high in pairwise(amounts))
        return [f"up to {amounts[0]}", *between, f"above {amounts[-1]}"]


def _numbers_by_size(level: str) -> tuple[int, str]:
    return len(level) if level.isdigit() else 2**31, level


def _level_of(codes: Floats, values: Floats) -> Ints:
    return np.vstack([values == codes[:, None], np.ones(len(values), bool)]).argmax(axis=0)


def _range_of(cuts: Floats, values: Floats) -> Ints:
    return np.searchsorted(cuts, values)


def _by_column(place: int, sort: Callable[[Floats], Ints], goes_to: Ints, rows: Rows, _: Floats) -> Ints:
    values = rows.x[:, place]
    return goes_to[np.where(np.isnan(values), -1, sort(values))]


def breakdown_of(
    primary: Dataset, scorer: Scorer, by_covariates: Sequence[Divider], settings: Settings
) -> tuple[list[Divider], Breakdown]:
    """Return the dividers with any by baseline risk last, and what the scoring pass needs for them and for curves."""
    rows = primary.training[:_MOST_ROWS]
    predicted = scorer.nuisances.outcome(rows)
    if not np.isfinite(predicted).all():  # the scoring pass says so
        return [], Breakdown((), None)
    by_risk = risk_divider(rows, predicted, scorer.nuisances.arm_share, settings)
    dividers, curves = [*by_covariates, *filter(None, [by_risk])], None
    if rows.curve is not None:
        curves = CurveModel.of(rows, predicted)
    return dividers, Breakdown([each.sort for each in dividers], curves)


def risk_divider(rows: Rows, predicted: Floats, arm_share: Floats, settings: Settings) -> Divider | None:
    """Return the divider by quarters of baseline risk, or None if the model tells no patients apart.

    Risk is the outcome that the cross-fitted model `predicted`, averaged over the arms at their shares. So it learned
    from all arms, and saw neither the row nor its arm. Each fold has its own quarters: the folds' models differ, and a
    fold that fared well by chance is the one to which the others give the highest risk.
    """
    worse, fold = -settings.sign * arm_share, rows.fold(settings.folds)
    risk = predicted @ worse
    spreads = [risk[fold == each].std() if (fold == each).any() else 0.0 for each in range(settings.folds)]
    if settings.folds == 1 or not (spread := float(np.median(spreads))) > 1e-6 * np.abs(risk).max():
        return None
    key = partial(_risk_key, worse, _TIES * float(f"{spread:.2g}"))
    keys, cuts = key(rows, predicted), np.full((settings.folds, len(_QUARTERS) - 1), np.inf)
    for each in np.unique(fold):
        distinct, place = np.unique(keys[fold == each], return_inverse=True)
        below = np.bincount(place, rows.mass[fold == each]).cumsum()
        last = np.searchsorted(below, below[-1] * (np.arange(1, len(_QUARTERS)) / len(_QUARTERS) - 1e-9))
        cuts[each] = (distinct[last] + np.append(distinct, np.inf)[last + 1]) / 2
    return Divider("baseline risk", "risk", _QUARTERS, partial(_quarter_of, key, cuts))


def _risk_key(worse: Floats, ties: float, rows: Rows, predicted: Floats) -> Floats:
    return predicted @ worse + ties * rows.uniform(1_000_003)


def _quarter_of(key: Callable[[Rows, Floats], Floats], cuts: Floats, rows: Rows, predicted: Floats) -> Ints:
    return (key(rows, predicted) > cuts.T.take(rows.fold(len(cuts)), axis=1)).sum(axis=0)
