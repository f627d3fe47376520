"""An auxiliary source's outcome as it is read: whether it is a mere placeholder, and how to go on without it."""

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from coda_spark.data.dataset import Dataset
from coda_spark.data.layout import Layout
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.outcome import TOO_FEW
from coda_spark.data.profile import Labels, Profile
from coda_spark.data.source import PRIMARY, Source
from coda_spark.engine.interface import Kept
from coda_spark.errors import InputError

BLANK = "it is missing in every row."
_BY_CHANCE = 10  # events at the primary's rate. At half that rate, a source would lack them under once in 100 times
_WITHHOLD = "To go on without this source's outcome, drop the column, or give the source outcome = false in a job file."


def allowing_no_events(profile: Profile, primary: Profile, layout: Layout) -> Layout:
    """Return the layout, marked if the source may have had no event by chance.

    Its outcome is then no placeholder. To count only the sources that had events would overstate every gain.
    """
    is_eventless = layout.reads_outcome and layout.outcome.events_lacked(profile, primary) <= _BY_CHANCE
    return replace(layout, eventless=layout.outcome.bounds(primary) if is_eventless else None)


def why_placeholder(raw: Kept[pd.DataFrame], profile: Profile, layout: Layout) -> str:
    """Return why the outcome's columns hold nothing to check or to use, or empty text if they do."""
    numbers = profile.numbers["y"]
    if not profile.used:  # which is refused
        return ""
    if profile.is_empty("y") and not numbers.unreadable:
        return BLANK
    if numbers.count + numbers.unreadable < 2 * MIN_PATIENTS:
        return TOO_FEW
    if layout.eventless:
        return ""
    if numbers.unreadable:
        is_constant = len(raw.reduce(lambda batch: Labels.of(batch["y"]), operator.add).levels) == 1
    else:
        is_constant = numbers.low == numbers.high
    return "it is the same in every row that has it." if is_constant else layout.outcome.why_placeholder(profile)


def why_unused(source: Dataset) -> str:
    """Return why a source's outcome is not used, or empty text if it is, or if there is none."""
    layout = source.encoding.layout
    if not layout.reads_outcome:
        return layout.unused
    if source.lacks_covariates:
        return "the source lacks a covariate, which might confound it."
    return "" if source.has_outcome else layout.outcome.why_unshown(source.profile)


@contextmanager
def offering_to_withhold(source: Source, layout: Layout) -> Iterator[None]:
    """Add to any refusal of an auxiliary source's outcome the remedy that only such a source has."""
    try:
        yield
    except InputError as fault:
        is_named = any(repr(name) in str(fault) for name in layout.outcome.columns.values())
        if (
            source.name == PRIMARY
            or source.is_site
            or not (layout.reads_outcome and is_named)
            or _WITHHOLD in str(fault)
        ):
            raise
        raise InputError(f"{fault} {_WITHHOLD}") from None
