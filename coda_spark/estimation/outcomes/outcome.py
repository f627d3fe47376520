"""`Outcome`: what turns the recorded columns into a complete outcome, whose mean is a rule's value."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.dataset import Dataset
from coda_spark.data.outcome import UNKNOWN, RecordedOutcome
from coda_spark.data.profile import Profile
from coda_spark.data.rows import Rows
from coda_spark.estimation.outcomes.weight_calibration import UNLIKELY, is_often_unlikely
from coda_spark.nuisance.cross_fitting import Trainer
from coda_spark.schemas.result import OutcomeWords


class Completed(NamedTuple):
    """What one step gives for each row."""

    y: Floats  # Y*
    seen: Floats  # the outcome where it was observed, and else NaN
    followed: Floats  # the chance that a row like this one, if it is not cut off by the event, shows its outcome
    # Given the covariates, each of these has mean zero if its model is right:
    residual: Floats  # Y* less the outcome's model
    excess: Floats  # the row's weight, which is 0 if its outcome is unseen, less 1
    curve: Floats | None = None  # as in `Rows`


Step = Callable[[Rows], Completed]


@dataclass(frozen=True)
class Completion:
    """The steps fitted so far, and the training rows after them. Each replaces `Rows.y` by a stand-in, Y*."""

    rows: Rows
    steps: tuple[Step, ...] = ()
    warnings: tuple[str, ...] = ()
    words: OutcomeWords | None = None  # if the data settled what is assumed, these replace the outcome's own

    def then(self, step: Step, seeing: str) -> Completion:
        """Return this with one more step. `seeing` ends the phrase "a chance of", for a warning where that is low."""
        done, warnings = step(self.rows), self.warnings
        if is_often_unlikely(done.followed, self.rows.mass):
            share = np.average(done.followed < UNLIKELY, weights=self.rows.mass)
            warnings += (
                f"primary: about {share:.0%} of patients have under a {UNLIKELY:.0%} chance of {seeing}, by the fitted "
                "model. The intervals take what was seen in the other patients to carry over to them.",
            )
        rows = replace(self.rows, y=done.y, seen=done.seen, curve=done.curve)
        return replace(self, rows=rows, steps=(*self.steps, step), warnings=warnings)


class OutcomeScale(NamedTuple):
    """What a confidence interval needs to know of the complete outcome."""

    bounds: tuple[float, float]
    crude_mean: float  # of the primary, with no adjustment
    two_values: tuple[float, float] | None = None  # if it takes no others
    like_two_values: tuple[float, float] | None = None  # of a yes-or-no outcome with much the same mean and variance
    below_the_top: str | None = None  # if only patients below the upper bound are informative, what befell them
    event_is_zero: bool = False  # the outcome is 1 for those who were spared an event, so a risk is 1 less its mean
    times: tuple[float, ...] = ()  # of the columns of `Rows.curve`

    @property
    def rarer_share(self) -> float | None:
        """The share of patients with the rarer of two values, if the outcome has two, or is like one that has."""
        ends = self.two_values or self.like_two_values
        return min(self.crude_mean - ends[0], ends[1] - self.crude_mean) / (ends[1] - ends[0]) if ends else None


class Outcome(RecordedOutcome, ABC):
    """One kind of outcome. `RecordedOutcome` has the methods for reading it, and these are for estimating its mean.

    To add a kind, subclass this in kinds.py, and return it from `outcome_of` for the settings that ask for it.
    """

    @property
    def words(self) -> OutcomeWords | None:
        """What the printout and the report call it, or None for the mean of the column."""
        return None

    @abstractmethod
    def scale(self, profile: Profile) -> OutcomeScale: ...

    def complete(self, primary: Dataset, trainer: Trainer) -> Completion:
        """Return the fitted steps that give every row a stand-in Y* with the mean of the outcome, given X and A."""
        return Completion(primary.training)

    def unseen_rows(self, profile: Profile) -> int:
        """Return the number of rows that are used although their outcome was not seen."""
        return 0

    def warnings(self, primary: Dataset) -> Iterator[str]:
        """Yield the doubts that the primary's counts raise."""
        yield from ()

    def follow_up(self, primary: Dataset) -> dict[str, dict[str, int]] | None:
        """Return each arm's rows in each state, or None if all rows are in the one state."""
        recording = primary.profile.recording
        states = [state for state in self.states if state != UNKNOWN or recording.total(UNKNOWN)]
        by_arm = {arm: {state: recording.states[arm, state] for state in states} for arm in primary.encoding.arms}
        return by_arm if len(states) > 1 else None
