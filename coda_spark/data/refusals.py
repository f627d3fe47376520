"""Faults in the data that stop a fit. Messages give counts, and never a patient's value."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from coda_spark.cells import refuse_bad_numbers
from coda_spark.data.false_categories import fault_of_category, is_id
from coda_spark.data.layout import Layout
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.profile import Labels, Numbers, Profile
from coda_spark.data.rows import Rows
from coda_spark.data.source import PRIMARY
from coda_spark.errors import InputError, nearest
from coda_spark.schemas.settings import Settings

MAX_ARMS = 20
_LARGEST = 1e100  # its square, summed, is still a number
_IF_CODES = " If they are a code for unknown, list it for this column in missing_codes."
_VAST_COST = 1e6  # times the outcome's range


def refuse_bad_columns(source: str, profile: Profile, layout: Layout) -> None:
    needs_outcome = source == PRIMARY and "y" in profile.numbers
    if not profile.used or (needs_outcome and profile.is_empty("y")):
        if profile.zero_weight and not profile.used:
            raise InputError(f"{source}, column {layout.names['w']!r}: every weight is 0. Check the setting weight.")
        if "y" in profile.numbers and profile.numbers["y"].unreadable:
            raise InputError(
                f"{source}, column {layout.names['y']!r}: the outcome is text, and numbers are needed. Write an event "
                "as 1 and its absence as 0, or as Yes and No."
            )
        is_untreated = profile.missing_treatment == profile.read
        columns = " or ".join(map(repr, [layout.names["a"]] if is_untreated else layout.outcome.columns.values()))
        if not is_untreated and profile.missing_treatment:
            raise InputError(
                f"{source}, column {columns}: it is never on the same row as {layout.names['a']!r}, "
                f"which {profile.missing_treatment:,} of {profile.read:,} rows lack. If a patient's baseline and "
                "outcome are on separate rows, join them into one row. Otherwise check the setting outcome."
            )
        raise InputError(
            f"{source}, column {columns}: it is missing in every row that could be used "
            f"({profile.read:,} were read). Check that this is the right column and table."
        )
    for inner, numbers in profile.numbers.items():
        _refuse_stray_answers(source, layout.names[inner], numbers)
        refuse_bad_numbers(source, layout.names[inner], numbers.unreadable, numbers.infinite, _IF_CODES)
        if numbers.count and max(-numbers.low, numbers.high) > _LARGEST:
            raise InputError(
                f"{source}, column {layout.names[inner]!r}: some values are beyond {_LARGEST:g}. "
                "If they stand for missing, list them for this column in missing_codes."
            )
    for inner in layout.covariates:
        if inner in profile.labels:
            _refuse_bad_category(source, inner, profile, layout)
    if profile.bad_ids:
        raise InputError(
            f"{source}, column {layout.names['id']!r}: {profile.bad_ids:,} ids are missing, or too large to be held "
            "as floats. Give every row its patient's id, as a whole number or as text."
        )
    if needs_outcome and profile.numbers["y"].low == profile.numbers["y"].high:
        raise InputError(
            f"{source}, column {layout.names['y']!r}: every row has the same outcome, so no rule is better than "
            "another. Check that this is the right column."
        )


def _refuse_stray_answers(source: str, column: str, numbers: Numbers) -> None:
    """A column is read as yes or no only if every value is one of them."""
    others = numbers.count - numbers.answers + numbers.unreadable
    if numbers.answers > others > 0:
        raise InputError(
            f"{source}, column {column!r}: it is yes or no, and {others:,} of its values are neither. "
            "Correct them." + _IF_CODES
        )
    if numbers.answers and others:
        refuse_bad_numbers(source, column, numbers.answers + numbers.unreadable, 0, _IF_CODES)


def _refuse_bad_category(source: str, inner: str, profile: Profile, layout: Layout) -> None:
    """The primary decides how every source is read, so only there is a column second-guessed."""
    where = f"{source}, column {layout.names[inner]!r}:"
    labels = profile.labels[inner]
    declared = inner in layout.categorical or source != PRIMARY
    if fault := fault_of_category(labels, profile.words_left_out[inner], declared=declared):
        raise InputError(f"{where} {fault}")
    if source == PRIMARY and is_id(labels):
        raise InputError(
            f"{where} it has {len(labels.levels):,} categories in {labels.count:,} rows, so it is an id or free text, "
            "and says nothing of other patients. Group them, or leave the column out."
        )


def refuse_unlike_answers(source: str, profile: Profile, primary: Profile, layout: Layout) -> None:
    """Yes and no are 1 and 0 only if the other sample has nothing else."""
    for inner in layout.intermediates:
        pair = profile.numbers[inner], primary.numbers[inner]
        if any(numbers.answers for numbers in pair) and not all(map(_is_zero_or_one, pair)):
            raise InputError(
                f"{source}, column {layout.names[inner]!r}: it is yes or no in one of {source} and {PRIMARY}, and has "
                "numbers other than 1 and 0 in the other. Record it alike in both."
            )


def _is_zero_or_one(numbers: Numbers) -> bool:
    return numbers.values is not None and numbers.values <= {0, 1}


def refuse_bad_primary_arms(treatment: Labels, settings: Settings) -> None:
    where = f"{PRIMARY}, column {settings.treatment!r}:"
    if treatment.too_many or len(treatment.levels) > MAX_ARMS:
        raise InputError(f"{where} it has more than {MAX_ARMS} labels. Group them into arms, or name another column.")
    if len(treatment.levels) < 2:
        raise InputError(
            f"{where} the only arm is {_listed(treatment.levels)}. A rule needs two or more to choose from: "
            "check the column and any filter."
        )
    for arm, count in sorted(treatment.levels.items()):
        _refuse_small_arm(where, arm, count, "rows")
    known = settings.learners.fixed_propensity
    if known is not None and set(known) != set(treatment.levels):
        raise InputError(
            f"{where} the arms are {_listed(treatment.levels)}, but learners.propensity lists {sorted(known)}. "
            "Give a probability for exactly these arms."
        )


def refuse_unknown_arms(source: str, treatment: Labels, arms: Sequence[str], settings: Settings) -> None:
    unknown = Counter({label: count for label, count in treatment.levels.items() if label not in arms})
    if unknown or treatment.too_many:
        found = f"more than {MAX_ARMS} labels" if treatment.too_many or len(unknown) > MAX_ARMS else _listed(unknown)
        raise InputError(
            f"{source}, column {settings.treatment!r}: it has {found}, which the primary does not have; its arms are "
            f"{list(arms)}. Spell them as the primary does (recode, in a job file), or filter those rows out."
        )


def refuse_thin_training(training: Rows, arms: Sequence[str], settings: Settings, *, thinned: bool) -> None:
    """Rows may be many and patients few, and the models of every fold need every arm."""
    where = f"{PRIMARY}, column {settings.treatment!r}:"
    fold = training.fold(settings.folds)
    for place, arm in enumerate(arms):
        given = training.arm == place
        counted = "patients among the rows that train the models (raise row_limit)" if thinned else "patients"
        _refuse_small_arm(where, arm, training.patients(given), counted)
        if settings.folds > 1 and len(np.unique(fold[given])) < 2:
            raise InputError(f"{where} all of arm {arm!r} fell into one fold. Raise folds, or change seed.")


def _refuse_small_arm(where: str, arm: str, count: int, counted: str) -> None:
    if count < MIN_PATIENTS:
        raise InputError(
            f"{where} arm {arm!r} has {count} {counted}, which is too few: each arm needs {MIN_PATIENTS} or more. "
            "Merge it with another arm, correct its spelling, or filter those rows out."
        )


def _listed(levels: Counter[str]) -> str:
    return ", ".join(f"{label!r} ({count:,} rows)" for label, count in sorted(levels.items()))


def refuse_bad_weights(source: str, profile: Profile, layout: Layout) -> None:
    """An auxiliary source may have no weights at all."""
    if "w" not in layout.names or (source != PRIMARY and profile.is_empty("w")):
        return
    where = f"{source}, column {layout.names['w']!r} (the setting weight):"
    if negative := profile.recording.negative_weights:
        raise InputError(
            f"{where} {negative:,} weights are negative. Give each row the number of patients that it stands for, "
            "or 0 to leave it out."
        )
    if missing := profile.missing("w"):
        raise InputError(f"{where} {missing:,} weights are missing. Give every row one, or 0 to leave it out.")


def refuse_bad_design(primary: Profile, layout: Layout, settings: Settings) -> None:
    """Refuse known propensities, costs and caps that do not fit the data."""
    arms = sorted(primary.labels["a"].levels)
    if layout.chances:
        refuse_bad_chances(PRIMARY, primary, settings.learners.propensity_columns, arms)
    _refuse_absent_arms("costs", settings.costs, arms)
    _refuse_vast_costs(settings, *layout.outcome.bounds(primary))
    _refuse_absent_arms("cap", settings.cap, arms)
    if (room := sum(settings.cap.get(arm, 1) for arm in arms)) < 1 - 1e-9:
        raise InputError(
            f"The caps in the setting 'cap' cannot all hold: every patient gets an arm, and they add up to {room:g}. "
            "Raise them to 1 or more in all, or leave one arm out of cap."
        )


def _refuse_vast_costs(settings: Settings, low: float, high: float) -> None:
    """Beside such a cost, rounding would hide the differences between the other arms."""
    for arm, cost in settings.costs.items():
        if abs(cost) > _VAST_COST * (high - low):
            raise InputError(
                f"The setting 'costs' is {cost:g} for arm {arm!r}, which dwarfs every difference in "
                f"{settings.outcome!r}. Give it in the outcome's units. To rule an arm out, give it a cap of 0."
            )


def refuse_bad_chances(source: str, profile: Profile, columns: Mapping[str, str], arms: list[str]) -> None:
    _refuse_absent_arms("learners.propensity", columns, arms)
    if len(columns) < len(arms) - 1:
        raise InputError(f"learners.propensity has columns for too few of the arms {arms}. Only one may be left out.")
    where = f"{source}, column {' and '.join(map(repr, columns.values()))} (the setting learners.propensity):"
    recording = profile.recording
    if recording.bad_chances:
        raise InputError(
            f"{where} {recording.bad_chances:,} rows have no probability above 0 and below 1. Give each row one, "
            "and filter out patients who could not have had every arm."
        )
    if len(columns) == len(arms) and recording.not_whole:
        raise InputError(f"{where} in {recording.not_whole:,} rows they do not add up to 1. Correct those rows.")
    if len(columns) < len(arms) and recording.nothing_left:
        raise InputError(
            f"{where} in {recording.nothing_left:,} rows they leave no chance for the last arm. Correct those rows."
        )


def _refuse_absent_arms(setting: str, stated: Iterable[str], arms: list[str]) -> None:
    for arm in stated:
        if arm not in arms:
            raise InputError(
                f"The setting {setting!r} lists the arm {arm!r}, which the primary lacks. {nearest(arm, arms)}"
            )
