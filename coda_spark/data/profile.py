"""The first pass: what each column holds, as counts that merge."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coda_spark.arrays import Additive, Bools, Floats, Ints
from coda_spark.cells import NUMBER_LIKE, label_text, read_labels, read_numbers, read_responses
from coda_spark.data.layout import Layout
from coda_spark.data.limits import MAX_BINS
from coda_spark.data.outcome import UNKNOWN

DEPTH = 64  # distinct values at each end; twice this must exceed the MAX_BINS of `Numbers.values`
_FIRST_ROWS = 2000
_ROUNDING = 0.011  # of known propensities: thirds may be written 0.33
MAX_LEVELS = 100_000  # ICD-10-CM has about 70,000 codes
_NUMBER_LIKE = re.compile(NUMBER_LIKE)


@dataclass(frozen=True, eq=False)
class Tails:
    """A column's lowest and highest values, with their counts. With up to twice `DEPTH` values it is held whole."""

    values: Floats  # distinct, ascending
    counts: Ints

    @staticmethod
    def of(finite: Floats) -> Tails:
        seen = np.unique(finite[:_FIRST_ROWS])
        if len(seen) > 2 * DEPTH:  # what is inside the first rows' tails is inside the whole's, and need not be sorted
            finite = finite[(finite < seen[DEPTH]) | (finite >= seen[-DEPTH])]
        return Tails._ends(*np.unique(finite, return_counts=True))

    def __add__(self, other: Tails) -> Tails:
        values, place = np.unique(np.concatenate([self.values, other.values]), return_inverse=True)
        counts = np.bincount(place, np.concatenate([self.counts, other.counts]))
        return Tails._ends(values, counts.astype(np.int64))

    @staticmethod
    def _ends(values: Floats, counts: Ints) -> Tails:
        middle = slice(DEPTH, -DEPTH)
        return Tails(np.delete(values, middle) + 0.0, np.delete(counts, middle))  # adding zero makes -0.0 plain


@dataclass(frozen=True)
class Recording(Additive):
    """How the rows that are used were recorded and drawn: counts of follow-up, weights and known propensities."""

    states: Counter[tuple[str, str]] = field(default_factory=Counter)  # by arm and state of the outcome
    negative_weights: int = 0
    bad_chances: int = 0  # with a known propensity that is missing, or not between 0 and 1
    not_whole: int = 0  # whose known propensities do not add up to 1
    nothing_left: int = 0  # whose known propensities leave nothing to another arm

    @staticmethod
    def of(used: pd.DataFrame, treatment: pd.Series, layout: Layout) -> Recording:
        counts = {"negative_weights": (read_numbers(used["w"])[0] < 0).sum()} if "w" in used else {}
        if "p0" in used:
            chances = np.array([read_numbers(used[inner])[0] for inner in layout.chances])
            counts["bad_chances"] = (~((chances > 0) & (chances < 1)).all(axis=0)).sum()
            counts["not_whole"] = (np.abs(chances.sum(axis=0) - 1) > _ROUNDING).sum()
            counts["nothing_left"] = (chances.sum(axis=0) >= 1).sum()
        states: Counter[tuple[str, str]] = Counter()
        if "y" in used:
            names, arm = layout.outcome.states, treatment.cat.codes.to_numpy(np.int64)
            for pair, rows in enumerate(np.bincount(arm * len(names) + layout.outcome.state_of(used)).tolist()):
                states[treatment.cat.categories[pair // len(names)], names[pair % len(names)]] = rows
        return Recording(states, **{name: int(count) for name, count in counts.items()})

    def total(self, state: str) -> int:
        return sum(count for (_, its_state), count in self.states.items() if its_state == state)


@dataclass(frozen=True)
class Numbers(Additive):
    """What a numeric column holds."""

    count: int
    missing: int
    unreadable: int
    infinite: int
    answers: int  # cells of yes or no, which are among the `count`
    mean: float
    tails: Tails

    @property
    def low(self) -> float:
        return float(self.tails.values.min(initial=np.inf))

    @property
    def high(self) -> float:
        return float(self.tails.values.max(initial=-np.inf))

    @property
    def values(self) -> frozenset[float] | None:
        """Its distinct values, or None if there are more than MAX_BINS."""
        return frozenset(self.tails.values.tolist()) if len(self.tails.values) <= MAX_BINS else None

    @staticmethod
    def of(column: pd.Series, *, response: bool = False) -> Numbers:
        numbers, unreadable, answers = read_responses(column) if response else (*read_numbers(column), 0)
        finite = numbers[np.isfinite(numbers)]
        return Numbers(
            count=len(finite),
            missing=int(np.isnan(numbers).sum()),
            unreadable=int(unreadable.sum()),
            infinite=int(np.isinf(numbers).sum()),
            answers=answers,
            mean=float(finite.mean()) if len(finite) else 0.0,
            tails=Tails.of(finite),
        )

    def __add__(self, other: Numbers) -> Numbers:
        total = super().__add__(other)
        return replace(total, mean=self.mean + (other.mean - self.mean) * (other.count / max(total.count, 1)))


@dataclass(frozen=True)
class Labels:
    """What a text column holds."""

    count: int
    missing: int
    number_like: int
    levels: Counter[str]  # empty if there are more than MAX_LEVELS
    too_many: bool

    @staticmethod
    def of(column: pd.Series) -> Labels:
        codes, labels = read_labels(column)
        levels = Counter(dict(zip(labels, np.bincount(codes[codes >= 0]).tolist(), strict=True)))
        number_like = sum(count for label, count in levels.items() if _NUMBER_LIKE.match(label))
        return Labels._capped(levels.total(), int((codes < 0).sum()), number_like, levels, False)

    def __add__(self, other: Labels) -> Labels:
        sums = self.count + other.count, self.missing + other.missing, self.number_like + other.number_like
        return Labels._capped(*sums, self.levels + other.levels, self.too_many or other.too_many)

    @staticmethod
    def _capped(count: int, missing: int, number_like: int, levels: Counter[str], too_many: bool) -> Labels:
        too_many = too_many or len(levels) > MAX_LEVELS
        return Labels(count, missing, number_like, Counter() if too_many else levels, too_many)


@dataclass(frozen=True)
class Profile:
    """What a source holds. `numbers` and `labels` are by inner name, and describe the rows that are used."""

    read: int  # that are eligible
    ineligible: int
    missing_treatment: int
    missing_outcome: int  # among the rows that have a treatment
    zero_weight: int  # among the rows that would otherwise be used
    bad_ids: int
    numbers: dict[str, Numbers]
    labels: dict[str, Labels]
    words_left_out: Counter[str]  # in each text column, of the rows that are not used
    recording: Recording
    outcome_tally: Any  # as in `RecordedOutcome.tally`

    @property
    def used(self) -> int:
        return self.read - self.missing_treatment - self.missing_outcome - self.zero_weight

    @property
    def has_gaps(self) -> bool:
        """Whether a row lacks its treatment, or is used without its outcome."""
        return bool(self.missing_treatment or self.recording.total(UNKNOWN))

    def missing(self, inner: str) -> int:
        return self.numbers[inner].missing if inner in self.numbers else self.labels[inner].missing

    def is_empty(self, inner: str) -> bool:
        return self.missing(inner) == self.used

    @staticmethod
    def of(batch: pd.DataFrame, layout: Layout, recode: Mapping[str, str]) -> Profile:
        kinds, rows = layout.kinds, len(batch)
        if layout.eligible:
            batch, layout = batch[layout.eligible.admits(batch, layout.names)], replace(layout, eligible=None)
        treatment, has_outcome, kept = usable_rows(batch, layout, recode)
        treated = treatment.notna().to_numpy()
        used = batch if kept.all() else batch[kept]
        text = [inner for inner, kind in kinds.items() if kind == "text"]
        numeric = [inner for inner in kinds if inner not in text and inner in used]
        unused = {} if kept.all() else {inner: Labels.of(batch[inner][~kept]) for inner in text}
        return Profile(
            read=len(batch),
            ineligible=rows - len(batch),
            missing_treatment=int((~treated).sum()),
            missing_outcome=int((treated & ~has_outcome).sum()),
            zero_weight=int((treated & has_outcome & ~kept).sum()),
            bad_ids=_bad_ids(used["id"]) if "id" in used else 0,
            numbers={inner: Numbers.of(used[inner], response=is_response(inner)) for inner in numeric},
            labels={inner: Labels.of(used[inner]) for inner in text + ["s"] * ("s" in used)}
            | {"a": Labels.of(treatment[kept])},
            words_left_out=Counter({inner: labels.count - labels.number_like for inner, labels in unused.items()}),
            outcome_tally=layout.outcome.tally(batch, used) if "y" in batch else 0,
            recording=Recording.of(used, treatment[kept], layout),
        )

    def __add__(self, other: Profile) -> Profile:
        def add(ours: Any, theirs: Any) -> Any:
            return {inner: ours[inner] + theirs[inner] for inner in ours} if type(ours) is dict else ours + theirs

        return Profile(*map(add, vars(self).values(), vars(other).values()))


def lacking_covariates(primary: Profile, source: Profile) -> list[str]:
    """Return the inner names of the covariates that are empty in the source, and not in the primary."""
    covariates = [inner for inner in (*source.numbers, *source.labels) if inner[0] == "x"]
    empty = [inner for inner in covariates if source.is_empty(inner) and not primary.is_empty(inner)]
    return sorted(empty, key=lambda inner: int(inner[1:]))


def is_response(inner: str) -> bool:
    """Return whether an inner name is that of the outcome, the event or an intermediate."""
    return inner[0] in "yem"


class Usable(NamedTuple):
    treatment: pd.Series  # in the primary's spelling
    has_outcome: Bools  # or needs none
    kept: Bools


def usable_rows(batch: pd.DataFrame, layout: Layout, recode: Mapping[str, str]) -> Usable:
    """Return which rows of a raw batch are used: the eligible, with a treatment, any outcome needed and a weight."""
    codes, labels = read_labels(batch["a"])
    renamed = {label_text(theirs): label_text(ours) for theirs, ours in recode.items()}
    spelt = np.array([*(renamed.get(label, label) if label.strip() else None for label in labels), None], object)
    merged, arms = pd.factorize(spelt)
    treatment = pd.Series(pd.Categorical.from_codes(merged[codes], arms))
    has_outcome = np.ones(len(batch), bool)
    for inner in () if layout.outcome.keeps_missing else layout.outcome.columns.keys() & set(batch.columns):
        values, unreadable = read_numbers(batch[inner])
        has_outcome &= ~np.isnan(values) | unreadable  # an unreadable one is kept, to be refused
    kept = treatment.notna().to_numpy() & has_outcome
    if layout.eligible:
        kept &= layout.eligible.admits(batch, layout.names)
    return Usable(treatment, has_outcome, kept & (read_numbers(batch["w"])[0] != 0) if "w" in batch else kept)


def _bad_ids(column: pd.Series) -> int:
    """Return the number of ids that are missing or blank, or held in a float too large to keep every digit."""
    if column.dtype.kind == "f":
        exact_below = 2**24 if getattr(column.dtype, "itemsize", 8) == 4 else 2**53
        return int((~(np.abs(read_numbers(column)[0]) < exact_below)).sum())
    return int((column.isna() if column.dtype.kind in "iu" else read_labels(column)[0] < 0).sum())
