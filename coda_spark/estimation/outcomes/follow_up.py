"""Follow-up that a censored outcome cannot be estimated from: the refusals, and the warning where it is thin."""

from collections.abc import Iterator

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.dataset import Dataset
from coda_spark.data.hashing import row_keys
from coda_spark.data.layout import Layout
from coda_spark.data.profile import Profile
from coda_spark.data.rows import Rows
from coda_spark.errors import InputError
from coda_spark.estimation.outcomes.drop_out import Wave, depends_on
from coda_spark.nuisance.cross_fitting import Trainer
from coda_spark.schemas.settings import PRIMARY

EVENT, CENSORED, REACHED = "event", "censored", "reached"  # a row's state at the horizon
_FEW_FOLLOWED = 20  # rows of an arm
_LEAST_SHARE_FOLLOWED = 0.1  # of its rows without the event
_MANY_EVENTS = 15  # that are expected: their absence is no chance
_STRATA = 8  # of time
_FEWEST_EVENTS = 5  # from which a rate is taken
_SELDOM = 0.2  # of what is expected


def refuse_negative_times(source: str, profile: Profile, layout: Layout) -> None:
    if negative := profile.outcome_tally.negative_times:
        raise InputError(
            f"{source}, column {layout.names['y']!r} (the setting outcome, which event makes a time): "
            f"{negative:,} times are negative. Count from the start of follow-up, and correct "
            "those rows or leave their times empty."
        )


def refuse_bad_times(primary: Profile, layout: Layout, horizon: float) -> None:
    recording = primary.recording
    if primary.numbers["y"].high < horizon:
        raise InputError(
            f"The setting 'horizon' is {horizon:g}, which is beyond all follow-up in {PRIMARY}, column "
            f"{layout.names['y']!r}. Choose a time, in that column's units, that many patients were followed to."
        )
    for arm in sorted(primary.labels["a"].levels):
        if recording.states[arm, CENSORED] and not recording.states[arm, REACHED]:
            raise InputError(
                f"The setting 'horizon' is {horizon:g}, which is beyond all follow-up of arm {arm!r} in {PRIMARY}, "
                f"column {layout.names['y']!r}. Choose a time that many patients of every arm were followed to."
            )
    if not recording.total(EVENT):
        raise InputError(
            f"{PRIMARY}, column {layout.names['e']!r} (the setting event): nobody has the event by the horizon, so no "
            "rule is better than another. Check which values are the event (event_values), or choose a later horizon."
        )


def refuse_times_blank_by_event(primary: Dataset, trainer: Trainer) -> None:
    """Refuse blank times that go with the event: they may depend on the time itself, such as the end of the study."""
    rows, layout = primary.training, primary.encoding.layout
    assert rows.event is not None
    trainer, intermediates = trainer.knowing(primary.encoding.intermediates), list(range(rows.m.shape[1]))
    if depends_on(trainer, Wave(intermediates, []).covariates(rows), np.isnan(rows.y), rows.event, "censoring"):
        raise InputError(
            f"{primary.name}, column {layout.names['y']!r}: among like patients, whether the time is missing depends "
            f"on {layout.names['e']!r}, so those who have it cannot stand in for the rest. Set outcome to a column "
            "that holds the time of the event for those who had it, and of the last follow-up for the censored."
        )


def refuse_periods(source: str, rows: Rows, layout: Layout) -> None:
    """Refuse a table in start-stop form, where a row is one period of a patient's follow-up."""
    assert rows.event is not None
    timed, baseline = ~np.isnan(rows.y + rows.event), row_keys(rows.x, rows.arm)
    patient = rows.unit if "id" in layout.names else baseline
    if _are_periods(patient[timed], rows.y[timed], rows.event[timed] == 1, baseline[timed]):
        raise InputError(
            f"{source}, column {layout.names['y']!r} (the setting outcome): patients have several rows, and the "
            "event ends only one of them, so these are periods of follow-up with a start and a stop. Give one row "
            "for each patient, with the covariates at the start, the whole time followed, and whether it ended "
            "in the event. If each row is a different patient, give the setting id a column of row numbers."
        )


def _are_periods(patient: Ints, time: Floats, event: Bools, baseline: Ints) -> bool:
    """If a patient's rows were separate episodes, the event would end the shorter ones too, and at times two."""
    units, patient = np.unique(patient, return_inverse=True)
    if len(units) == len(patient):
        return False
    earlier = time < _longest(patient, time)
    # Patients with one row, or with very many, may be at another risk. So each is compared only with themselves.
    compared = np.bincount(patient, earlier)[patient] > 0
    if event[earlier].any():
        compared &= time >= _longest(patient, np.where(earlier, time, -np.inf))
    if event[compared].sum() >= _FEWEST_EVENTS and _ends_the_last(time[compared], event[compared], earlier[compared]):
        return True
    # Where the times are the periods' lengths, the event need not end the longest.
    rows, events = np.bincount(patient), np.bincount(patient, event)
    twice = rows @ (rows - 1) / 2 * event[rows[patient] > 1].mean() ** 2
    is_one_baseline = len(np.unique(baseline + patient)) == len(units)
    return bool(is_one_baseline and earlier.any() and twice >= _MANY_EVENTS and events.max() == 1)


def _longest(patient: Ints, time: Floats) -> Floats:
    """For each row, its patient's longest time."""
    longest = np.full(patient.max() + 1, -np.inf)
    np.maximum.at(longest, patient, time)
    return longest[patient]


def _ends_the_last(time: Floats, event: Bools, earlier: Bools) -> bool:
    """Whether the `earlier` rows have far fewer events than the others of their length."""
    stratum = np.searchsorted(np.quantile(time, np.arange(1, _STRATA) / _STRATA), time)
    lasts, events = (np.bincount(stratum, each, _STRATA) for each in (~earlier, ~earlier & event))
    expected = (events / np.maximum(lasts, 1))[stratum[earlier]].sum()
    return bool(expected >= _MANY_EVENTS and event[earlier].sum() < _SELDOM * expected)


def thin_follow_up_warnings(primary: Dataset) -> Iterator[str]:
    states = primary.profile.recording.states
    thin = []
    for arm in primary.encoding.arms:
        reached, censored = states[arm, REACHED], states[arm, CENSORED]
        if censored and reached < max(_FEW_FOLLOWED, _LEAST_SHARE_FOLLOWED * (reached + censored)):
            thin.append(f"arm {arm!r}")
    if thin:
        yield (
            f"{primary.name}: in {' and '.join(thin)}, few patients were followed to the horizon without the "
            "event. The end of that time rests on the models, and the interval may not hold. Choose an "
            "earlier horizon."
        )
