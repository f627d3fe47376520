"""`PolicyLearner`: rewards and constraints in, a `Rule` out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self, TypeVar

from coda_spark.arrays import Floats
from coda_spark.cells import Label
from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility
from coda_spark.estimation.estimators import ValueEstimator, estimator_of
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.policy.challenge import Comparison
from coda_spark.policy.learned import Choice
from coda_spark.policy.rewards import FittedRewards, Objective, SearchRows
from coda_spark.policy.rule_features import Features
from coda_spark.rules.rule import Rule
from coda_spark.schemas.settings import Settings

T = TypeVar("T")
Coarsening = tuple[Callable[[Floats], Floats], Callable[[Rule], Rule]]
Shortlists = Sequence[Sequence[int]]  # the places of the features to search: in all rows, then in the first halves


class Screened(NamedTuple):
    """What the screen of a wide fit left."""

    candidates: Features  # all that the rule was allowed
    places: Sequence[int]  # among those, of the learner's features: the ones that any shortlist has
    shortlists: Shortlists  # among the learner's features


@dataclass(frozen=True)
class PolicyLearner(ABC):
    """The search for one kind of rule. To add a kind, write the four abstract methods and list it in kinds.py."""

    settings: Settings
    eligibility: Eligibility
    caps: Floats  # the largest share of patients who may get each arm
    features: Features
    screened: Screened | None = None
    turn: int = 0  # which of the shortlists is searched

    splits_categories: ClassVar[bool] = False  # if not, a category becomes a flag for each level
    uses_histograms: ClassVar[bool] = False  # above the row limit

    @abstractmethod
    def search(self, rows: SearchRows, incumbent: Rule | None = None) -> Rule:
        """Returns the rule with the least loss, before any constraint. An inexact search must match `incumbent`."""

    @abstractmethod
    def simplest(self, fitted: FittedRewards) -> Choice:
        """Returns the best rule once each step of complexity has paid `fitted.price`, before any constraint."""

    @abstractmethod
    def challenge(self, comparison: Comparison) -> Choice | None:
        """Returns what of the challenger beats the incumbent by more than a search on noise would, if anything."""

    @abstractmethod
    def seconds(self, features: Floats) -> float:
        """Returns the CPU time that one search of these rows would take, by a formula and not by a clock."""

    # Before the search.

    def prepared(self, datasets: Sequence[Dataset]) -> Self:
        """Returns the learner with its features. It refuses a search that cannot finish, before any training."""
        return replace(self, features=Features.of(self.searched(datasets), self.settings, self.splits_categories))

    def after_screen(self, screen: Callable[[int], Shortlists], datasets: Sequence[Dataset]) -> Self:
        """Returns the learner with fewer features if it has too many. `screen` keeps as many as it is asked for."""
        return self

    def searched(self, samples: Sequence[T]) -> Sequence[T]:
        """Returns those of the samples, the primary first, whose scored rows enter the search."""
        return samples

    # Constraints. A kind that has none leaves these as they are.

    def allows(self, rule: Rule, rows: SearchRows | ScoredRows) -> bool:
        return True

    def constrain(self, rule: Rule, rows: SearchRows) -> Rule:
        """Returns the best rule within the constraints, given the one that `search` found."""
        return rule

    def constrain_choice(self, choice: Choice, fitted: FittedRewards) -> Choice:
        """Returns the simplest good rule within the constraints, given the one that `simplest` found."""
        return choice

    @property
    def curve_arm(self) -> int | None:
        """The arm whose cap the result's curve of values varies, if it has such a curve."""
        return None

    def at_other_caps(self) -> Sequence[Self]:
        """Returns a learner for each point of that curve."""
        return []

    # Large samples.

    @property
    def needs_start(self) -> bool:
        """Whether a search of the driver's rows must come before `search_all_rows`."""
        return True

    def search_all_rows(self, objectives: Sequence[Objective]) -> list[Rule]:
        """Returns a rule for each objective, from passes over rows that the driver cannot hold."""
        return [objective.start for objective in objectives if objective.start]

    def coarsening(self, rule: Rule, features: Floats) -> Coarsening:
        """Returns what makes features cheaper to search for resamples of `rule`, and what maps the rules back."""
        return (lambda features: features), (lambda rule: rule)

    # What all kinds share.

    def best(self, rows: SearchRows, incumbent: Rule | None = None) -> Rule:
        """Returns the rule with the least loss on these rows, within the constraints."""
        return self.constrain(self.search(rows, incumbent), rows)

    @property
    def arms(self) -> tuple[Label, ...]:
        return self.eligibility.encoding.labels

    @property
    def costs(self) -> Floats:
        return self.eligibility.encoding.by_arm(self.settings.costs, 0)

    @property
    def estimator(self) -> ValueEstimator:
        return estimator_of(self.settings)

    @property
    def candidates(self) -> Features:
        """The features before any screen. Effects are modelled on all, or being selected would pass for evidence."""
        return self.screened.candidates if self.screened else self.features

    @property
    def shortlist(self) -> Features:
        """The features that this search's rule may test."""
        return self.features.only(self.screened.shortlists[self.turn]) if self.screened else self.features

    def from_candidates(self, candidates: Floats) -> Floats:
        """Returns the columns of `features`, from those of `candidates`."""
        return candidates[:, self.screened.places] if self.screened else candidates

    def on_half(self, turn: int) -> Self:
        """Returns the learner of a half-sample, which has its own shortlist if it was screened."""
        return replace(self, turn=turn + 1) if self.screened and turn + 1 < len(self.screened.shortlists) else self
