"""The kinds of outcome: observed, censored, and either of those where it may be missing."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from coda_spark.arrays import Ints
from coda_spark.cells import read_responses
from coda_spark.data.code_refusals import refuse_unclear_outcome
from coda_spark.data.dataset import Dataset
from coda_spark.data.layout import Layout
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.outcome import UNKNOWN, Decoder
from coda_spark.data.profile import Profile
from coda_spark.data.rows import Rows
from coda_spark.data.source import PRIMARY, Source
from coda_spark.errors import InputError
from coda_spark.estimation.outcomes.censoring import Censoring
from coda_spark.estimation.outcomes.curves import round_times
from coda_spark.estimation.outcomes.drop_out import DropOut, waves
from coda_spark.estimation.outcomes.follow_up import (
    CENSORED,
    EVENT,
    REACHED,
    refuse_bad_times,
    refuse_negative_times,
    refuse_periods,
    refuse_times_blank_by_event,
    thin_follow_up_warnings,
)
from coda_spark.estimation.outcomes.landmarks import Landmark
from coda_spark.estimation.outcomes.outcome import Completion, Outcome, OutcomeScale
from coda_spark.estimation.outcomes.statuses import (
    Statuses,
    decode_events,
    refuse_bad_statuses,
    refuse_cut_times,
    status_key,
)
from coda_spark.nuisance.cross_fitting import Trainer
from coda_spark.schemas.result import OutcomeWords
from coda_spark.schemas.settings import Settings
from coda_spark.stages import stage

_RARE = 0.25  # a risk by the horizon


def outcome_of(settings: Settings) -> Outcome:
    """Return the kind of outcome that the settings ask for."""
    outcome: Outcome = ObservedOutcome(settings.outcome)
    if settings.event is not None and settings.horizon:
        outcome = CensoredOutcome(
            settings.outcome,
            settings.event,
            settings.event_values,
            settings.horizon,
            str(settings.measure),
            settings.landmarks,
        )
    return MissingOutcome(outcome) if settings.missing_outcome == "adjust" else outcome


@dataclass(frozen=True)
class ObservedOutcome(Outcome):
    """A number, or a yes or no, that is complete as it stands."""

    column: str

    @property
    def columns(self) -> dict[str, str]:
        return {"y": self.column}

    def refuse_values(self, source: Source, profile: Profile, layout: Layout) -> None:
        if layout.missing_codes.get("y") != ():
            refuse_unclear_outcome(source, profile.numbers["y"], self.column)

    def scale(self, profile: Profile) -> OutcomeScale:
        numbers, bounds = profile.numbers["y"], self.bounds(profile)
        return OutcomeScale(bounds, numbers.mean, bounds if len(numbers.values or ()) == 2 else None)


@dataclass(frozen=True)
class CensoredOutcome(Outcome):
    """A time T to an event, which follow-up may cut short.

    By `measure`, the outcome is min(T, horizon) ("restricted_mean"), 1[T > horizon] ("survival") or its opposite.
    """

    time: str
    event: str
    event_values: tuple[str, ...] | None
    horizon: float
    measure: str
    landmarks: Mapping[str, float] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, str]:
        return {"y": self.time, "e": self.event}

    @property
    def states(self) -> tuple[str, ...]:
        return EVENT, CENSORED, REACHED

    @property
    def reads_intermediates(self) -> bool:
        return True

    @property
    def words(self) -> OutcomeWords:
        return self._words(())

    def _words(self, used: Sequence[Landmark]) -> OutcomeWords:
        like = "characteristics, treatment and early outcomes ($early)" if used else "characteristics and treatment"
        horizon = f"{self.horizon:,.12g}$unit"
        quantities = {
            "restricted_mean": f"$time, counted up to {horizon},",
            "survival": f"chance of being free of $event $for {horizon}",
            "risk": f"chance of $event $within {horizon}",
        }
        return OutcomeWords(
            quantity=quantities[self.measure],
            is_chance=self._is_chance,
            event=f"$event $within {horizon}" if self.measure == "risk" else f"been free of $event $for {horizon}",
            assumption=f"The outcome is a time to an event, up to a horizon of {horizon}. Patients whose follow-up "
            f"ended earlier are taken to fare as others with the same {like} do."
            + " An early outcome counts only for those who were followed long enough to have it."
            * bool(used),
            intermediates=[each.name for each in used],
            censored_by=[each.name for each in used if each.drives_censoring],
            states={EVENT: "Had the event", CENSORED: "Censored earlier", REACHED: "Followed to the horizon"},
        )

    @property
    def _is_chance(self) -> bool:
        return self.measure != "restricted_mean"

    def _events_in(self, source: Source) -> frozenset[str] | None:
        """Return the statuses that `event_values` says are the event, as this source spells them."""
        return frozenset(map(status_key, source.as_held(self.event, self.event_values))) if self.event_values else None

    def decoder(self, source: Source) -> Decoder:
        # Whoever reaches the horizon has all of the restricted time, however a time that was cut there is flagged.
        ends_at = np.nan if self._is_chance else self.horizon
        return partial(decode_events, stated=self._events_in(source), ends_at=ends_at)

    def state_of(self, used: pd.DataFrame) -> Ints:
        time, event = (read_responses(used[inner])[0] for inner in "ye")
        return np.select([(event == 1) & (time <= self.horizon), time < self.horizon], [0, 1], 2)

    def tally(self, batch: pd.DataFrame, used: pd.DataFrame) -> Statuses:
        return Statuses.of(batch, used, self.horizon)

    def bounds(self, profile: Profile) -> tuple[float, float]:
        return 0.0, 1.0 if self._is_chance else self.horizon

    def is_shown(self, profile: Profile, arm: str) -> bool:
        return self._is_followed(profile, arm) and super().is_shown(profile, arm)

    def _is_followed(self, profile: Profile, arm: str) -> bool:
        states = profile.recording.states
        return states[arm, REACHED] >= min(MIN_PATIENTS, states[arm, CENSORED])

    def varies(self, profile: Profile) -> bool:
        return profile.recording.total(EVENT) > 0 and super().varies(profile)

    def events_lacked(self, profile: Profile, primary: Profile) -> float:
        if profile.recording.total(EVENT) or profile.numbers["e"].unreadable or profile.numbers["y"].unreadable:
            return np.inf
        events, reached = (primary.recording.total(state) for state in (EVENT, REACHED))
        return (profile.recording.total(REACHED) + profile.recording.total(CENSORED)) * events / (events + reached)

    def why_placeholder(self, profile: Profile) -> str:
        is_vacant = len(profile.outcome_tally.values) <= 1 and profile.numbers["e"].high < 1
        return f"nobody has the event in {self.event!r}." if is_vacant else ""

    def why_unshown(self, profile: Profile) -> str:
        if not all(self._is_followed(profile, arm) for arm in profile.labels["a"].levels):
            return (
                "too few of its patients are followed to the horizon. Check that its times have the primary's unit. "
                "If these are the primary's own recent patients, put them in its table with their censored times: "
                "there their follow-up and their intermediates both count."
            )
        if not profile.recording.total(EVENT):
            return "nobody has the event by the horizon. Check the unit of its times, and which value is the event."
        return super().why_unshown(profile)

    def refuse_coding(self, source: Source, profile: Profile, layout: Layout) -> None:
        statuses, events = profile.outcome_tally, self._events_in(source)
        if statuses.rows:
            refuse_bad_statuses(source, statuses, layout, events)
        if self._is_chance:
            refuse_cut_times(source.name, statuses, layout, events, len(profile.numbers["y"].tails.values))

    def refuse_values(self, source: Source, profile: Profile, layout: Layout) -> None:
        refuse_negative_times(source.name, profile, layout)
        if source.name == PRIMARY:  # any other would simply lack the outcome
            refuse_bad_times(profile, layout, self.horizon)

    def refuse_rows(self, source: str, rows: Rows, layout: Layout) -> None:
        refuse_periods(source, rows, layout)

    def scale(self, profile: Profile) -> OutcomeScale:
        bounds, events = self.bounds(profile), profile.recording.total(EVENT)
        risk = events / (profile.recording.total(REACHED) + events)
        times, is_survival = tuple(round_times(self.horizon).tolist()), self.measure == "survival"
        if self._is_chance:
            return OutcomeScale(
                bounds, 1 - risk if is_survival else risk, bounds, event_is_zero=is_survival, times=times
            )
        # Rare events that come evenly have the mean and variance of ones at a third of the way.
        low, high = self.horizon / 3, self.horizon
        like = (low, high) if risk < _RARE else None
        return OutcomeScale(bounds, high - (high - low) * risk, None, like, "had the event by the horizon", times=times)

    def complete(self, primary: Dataset, trainer: Trainer) -> Completion:
        rows, censors = primary.training, self.unseen_rows(primary.profile) > 0
        with stage("training"):
            refuse_times_blank_by_event(primary, trainer)
            censoring = Censoring.of(trainer, rows, self.horizon, self.measure, censors=censors)
            censoring = censoring.informed(primary.name, trainer, rows, primary.encoding.intermediates, self.landmarks)
            completion = Completion(rows, warnings=censoring.warnings, words=self._words(censoring.landmarks))
            return completion.then(censoring, "being followed to the horizon")

    def unseen_rows(self, profile: Profile) -> int:
        return profile.recording.total(CENSORED)

    def warnings(self, primary: Dataset) -> Iterator[str]:
        return thin_follow_up_warnings(primary)


@dataclass(frozen=True)
class MissingOutcome(Outcome):
    """Any other kind, where some rows may lack it at random given the covariates, the arm and the intermediates."""

    recorded: Outcome  # the kind that it is where it is not missing
    keeps_missing = True

    @property
    def columns(self) -> dict[str, str]:
        return self.recorded.columns

    @property
    def states(self) -> tuple[str, ...]:
        return *self.recorded.states, UNKNOWN

    def state_of(self, used: pd.DataFrame) -> Ints:
        is_missing = np.isnan([read_responses(used[inner])[0] for inner in self.columns]).any(axis=0)
        return np.where(is_missing, self.states.index(UNKNOWN), self.recorded.state_of(used))

    def refuse_values(self, source: Source, profile: Profile, layout: Layout) -> None:
        self.recorded.refuse_values(source, profile, layout)
        for arm, rows in sorted(profile.labels["a"].levels.items()) if source.name == PRIMARY else ():
            if (known := rows - profile.recording.states[arm, UNKNOWN]) < MIN_PATIENTS:
                raise InputError(
                    f"{source.name}, column {self.columns['y']!r}: only {known} rows of arm {arm!r} have it, which is "
                    f"too few: each arm needs {MIN_PATIENTS} or more. Merge that arm with another, or filter it out."
                )

    def complete(self, primary: Dataset, trainer: Trainer) -> Completion:
        """The other kind's steps come first, so that a row with no time at all can then count as a drop-out."""
        completion = self.recorded.complete(primary, trainer)
        for wave in list(waves(completion.rows)) if primary.profile.recording.total(UNKNOWN) else ():
            with stage("training"):
                drop_out = DropOut.of(trainer, completion.rows, wave, primary.encoding.intermediates)
                completion = completion.then(drop_out, f"having {self.columns['y']!r} recorded")
        return completion

    def unseen_rows(self, profile: Profile) -> int:
        return self.recorded.unseen_rows(profile) + profile.recording.total(UNKNOWN)

    # The rest is as for the other kind.

    @property
    def words(self) -> OutcomeWords | None:
        return self.recorded.words

    @property
    def reads_intermediates(self) -> bool:
        return self.recorded.reads_intermediates

    def decoder(self, source: Source) -> Decoder | None:
        return self.recorded.decoder(source)

    def tally(self, batch: pd.DataFrame, used: pd.DataFrame) -> Any:
        return self.recorded.tally(batch, used)

    def bounds(self, profile: Profile) -> tuple[float, float]:
        return self.recorded.bounds(profile)

    def is_shown(self, profile: Profile, arm: str) -> bool:
        return self.recorded.is_shown(profile, arm)

    def varies(self, profile: Profile) -> bool:
        return self.recorded.varies(profile)

    def events_lacked(self, profile: Profile, primary: Profile) -> float:
        return self.recorded.events_lacked(profile, primary)

    def why_placeholder(self, profile: Profile) -> str:
        return self.recorded.why_placeholder(profile)

    def why_unshown(self, profile: Profile) -> str:
        return self.recorded.why_unshown(profile)

    def refuse_coding(self, source: Source, profile: Profile, layout: Layout) -> None:
        self.recorded.refuse_coding(source, profile, layout)

    def refuse_rows(self, source: str, rows: Rows, layout: Layout) -> None:
        self.recorded.refuse_rows(source, rows, layout)

    def scale(self, profile: Profile) -> OutcomeScale:
        return self.recorded.scale(profile)

    def warnings(self, primary: Dataset) -> Iterator[str]:
        return self.recorded.warnings(primary)
