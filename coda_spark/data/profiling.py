"""The first pass over all sources of a fit: each is profiled and checked, and one encoding is chosen."""

import operator
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from coda_spark.cells import position
from coda_spark.data import refusals
from coda_spark.data.code_refusals import refuse_codes
from coda_spark.data.codes import Codes, distinct_arms, with_arms_as_held, with_numeric_text
from coda_spark.data.eligible import refuse_unfit_for_criterion, with_criterion
from coda_spark.data.encoding import Encoding
from coda_spark.data.labelling import glossary_of
from coda_spark.data.layout import Layout
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.outcome import RecordedOutcome
from coda_spark.data.profile import Profile
from coda_spark.data.site_table import refuse_bad_sites
from coda_spark.data.source import PRIMARY, Source
from coda_spark.data.source_outcomes import allowing_no_events, offering_to_withhold, why_placeholder
from coda_spark.engine.interface import Kept, Table
from coda_spark.errors import InputError
from coda_spark.schemas.settings import Settings

_FEW_BLANK = 0.01  # of the treatments


class ProfiledSource(NamedTuple):
    """A source that has been read once and found sound, and is ready to become a `Dataset`."""

    source: Source
    encoding: Encoding
    profile: Profile
    raw: Kept[pd.DataFrame]  # under the inner names, with codes for unknown made missing


def profile_sources(
    sources: Sequence[Source],
    settings: Settings,
    outcome: RecordedOutcome,
    cleanup: ExitStack,
    *,
    at_sources: RecordedOutcome | None = None,
    has_sites: bool = False,
    trusts_stated_propensity: bool = False,
) -> tuple[Settings, list[ProfiledSource]]:
    """Return the settings as the data settle them, and each source with its profile. The primary comes first.

    The settings then spell each arm as the primary does. `has_sites` says that further sources keep their rows.
    `at_sources` is the kind of outcome that a source may have. No later pass reads the users' own tables.
    """
    are_read = len(sources) > 1 or has_sites or outcome.reads_intermediates
    for name in settings.intermediates:  # a misspelling is an error even where nothing is borrowed
        position(sources[0].table.columns, name, PRIMARY)
    layout = Layout.of(settings, outcome, sources[0], with_intermediates=are_read)
    if not settings.intermediates:
        _refuse_idle_sources(sources[1:], layout, at_sources)
    respelt, profiled = _profile_all(settings, sources, layout, at_sources, cleanup)
    primary = profiled[0].profile
    # The intermediates may be needed after all, to tell who is missing.
    needs_more = not are_read and bool(settings.intermediates) and outcome.keeps_missing and primary.has_gaps
    # Stated propensities are those of all patients, and may not be those of the ones whose arm was recorded.
    is_selected = primary.missing_treatment >= max(MIN_PATIENTS, _FEW_BLANK * primary.used)
    if is_selected and settings.learners.knows_propensity and not trusts_stated_propensity:
        settings = settings.replaced(learners=settings.learners.replaced(propensity="auto"))
    elif not needs_more:
        return respelt, profiled
    for each in profiled:
        each.raw.release()
    layout = Layout.of(settings, outcome, sources[0], with_intermediates=are_read or needs_more)
    return _profile_all(settings, sources, layout, at_sources, cleanup)


def _refuse_idle_sources(sources: Sequence[Source], layout: Layout, at_sources: RecordedOutcome | None) -> None:
    """With no intermediates, a source that has no outcome has nothing to lend."""
    words = "without the outcome lend through intermediates, and none is named. Set intermediates, or"
    for source in sources if at_sources else ():
        if not (own := layout.at(source, at_sources)).reads_outcome:
            raise InputError(
                f"{source.name} lacks the outcome {layout.names['y']!r}. Auxiliary sources {words} give it that "
                f"column (rename, in a job file), or leave it out.{own.about_unused}"
            )
    if sources and not at_sources:
        raise InputError(f'Auxiliary sources {words} set method = "primary".')


def _profile_all(
    settings: Settings,
    sources: Sequence[Source],
    layout: Layout,
    at_sources: RecordedOutcome | None,
    cleanup: ExitStack,
) -> tuple[Settings, list[ProfiledSource]]:
    layout = with_criterion(with_numeric_text(layout, sources[0]), sources[0], settings)
    table = layout.select(sources[0])
    for source in sources[1:]:  # so that a missing column is told before any pass
        layout.at(source, at_sources).select(source)

    kept, primary = profile_source(sources[0], table, layout, cleanup)
    held = primary.labels["a"].levels
    refusals.refuse_bad_weights(PRIMARY, primary, layout)
    settings, layout = with_arms_as_held(settings, layout, held)
    refusals.refuse_bad_primary_arms(primary.labels["a"], settings)
    layout.outcome.refuse_values(sources[0], primary, layout)
    refusals.refuse_bad_design(primary, layout, settings)
    if "s" in primary.labels:
        refuse_bad_sites(primary.labels["s"], layout.names["s"])

    read = [(kept, primary, layout)]
    for source in sources[1:]:
        kept, profile, own = profile_auxiliary(source, layout.at(source, at_sources), cleanup, held, primary)
        refusals.refuse_bad_weights(source.name, profile, layout)
        refusals.refuse_unlike_answers(source.name, profile, primary, layout)
        refusals.refuse_unknown_arms(source.name, profile.labels["a"], sorted(held), settings)
        if own.chances.keys() - own.unread:
            refusals.refuse_bad_chances(source.name, profile, settings.learners.propensity_columns, sorted(held))
        read.append((kept, profile, own))
    profiles = [profile for _, profile, _ in read]

    arms = tuple(sorted(held, key=lambda arm: (layout.typed_arm(arm), arm)))
    levels = {
        inner: tuple(dict.fromkeys(level for each in profiles for level in sorted(each.labels[inner].levels)))
        for inner in layout.covariates
        if layout.kinds[inner] == "text"
    }
    glossary_of(settings, sources[0], profiles[0], layout)  # so that a wrong label is refused before the work
    orders = _orders(settings, sources, profiles, layout)
    sites = sorted({site for each in profiles if "s" in each.labels for site in each.labels["s"].levels})
    encoding = Encoding(layout, arms, levels, settings.seed, orders, _two_valued(profiles, layout), tuple(sites))
    return settings, [
        ProfiledSource(source, replace(encoding, layout=own), profile, raw)
        for source, (raw, profile, own) in zip(sources, read, strict=True)
    ]


def profile_auxiliary(
    source: Source, layout: Layout, cleanup: ExitStack, arms: Collection[str], primary: Profile | None = None
) -> tuple[Kept[pd.DataFrame], Profile, Layout]:
    """Return what `profile_source` does, and the layout, which leaves the outcome unread if it is a placeholder."""
    kept, profile = _profiled(source, layout.select(source), layout, cleanup, arms)
    layout = allowing_no_events(profile, primary, layout) if primary else layout
    if layout.reads_outcome and (unused := why_placeholder(kept, profile, layout)):
        kept.release()
        return profile_auxiliary(source, layout.without_outcome(unused), cleanup, arms)
    with offering_to_withhold(source, layout):
        _refuse_columns(source, profile, layout)
        if layout.reads_outcome:
            layout.outcome.refuse_values(source, profile, layout)
    return kept, profile, layout


def profile_source(
    source: Source, table: Table, layout: Layout, cleanup: ExitStack, arms: Collection[str] = ()
) -> tuple[Kept[pd.DataFrame], Profile]:
    """Return one source's decoded rows and their profile, or refuse its columns.

    `table` is what the layout selects from the source. `arms` are the primary's, if this is another source.
    """
    kept, profile = _profiled(source, table, layout, cleanup, arms)
    _refuse_columns(source, profile, layout)
    return kept, profile


def _profiled(
    source: Source, table: Table, layout: Layout, cleanup: ExitStack, arms: Collection[str]
) -> tuple[Kept[pd.DataFrame], Profile]:
    summarise = partial(Profile.of, layout=layout, recode=source.recode)
    kept, profile = table.keep(summarise, operator.add, Codes.of(source, layout, arms))
    cleanup.callback(kept.release)
    if profile is None:
        raise InputError(f"{source.name}: there are no rows. Check the table and any filter on it.")
    refuse_unfit_for_criterion(source, profile, layout)
    labels = profile.labels["a"].levels
    if not arms and len(distinct := distinct_arms(labels)) < len(labels):  # read again, with one spelling for each
        kept.release()
        return _profiled(source, table, layout, cleanup, distinct)
    return kept, profile


def _refuse_columns(source: Source, profile: Profile, layout: Layout) -> None:
    if "y" in profile.numbers:
        layout.outcome.refuse_coding(source, profile, layout)
    refusals.refuse_bad_columns(source.name, profile, layout)
    refuse_codes(source, profile, layout)


def _orders(
    settings: Settings, sources: Sequence[Source], profiles: Sequence[Profile], layout: Layout
) -> dict[str, tuple[str, ...]]:
    """Return the levels of each ordered covariate: from the setting, or else as the primary's type declares them."""
    orders = {}
    for inner in layout.covariates:
        name = layout.names[inner]
        if layout.kinds[inner] != "text":
            continue
        if name in settings.ordered:
            orders[inner] = settings.ordered[name]
            for source, profile in zip(sources, profiles, strict=True):
                _refuse_unordered(source.name, name, profile.labels[inner].levels, set(orders[inner]))
        elif (own := sources[0].categories.get(name)) and profiles[0].labels[inner].levels.keys() <= set(own):
            orders[inner] = tuple(dict.fromkeys(own))
    return orders


def _refuse_unordered(source: str, column: str, levels: Mapping[str, int], order: set[str]) -> None:
    if lacking := [rows for level, rows in levels.items() if level not in order]:
        raise InputError(
            f"{source}, column {column!r}: {sum(lacking):,} rows have a level that the setting ordered does not list "
            f"({len(lacking):,} in all). List every level there, as the data spell it, or leave those cells empty."
        )


def _two_valued(profiles: Sequence[Profile], layout: Layout) -> dict[str, tuple[float, ...]]:
    """Return the values of each numeric covariate that has no more than two in all sources together."""
    two_valued = {}
    for inner in filter(profiles[0].numbers.__contains__, layout.covariates):
        values = np.unique(np.concatenate([profile.numbers[inner].tails.values for profile in profiles]))
        if len(values) <= 2:
            two_valued[inner] = tuple(values.tolist())
    return two_valued
