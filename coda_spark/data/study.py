"""All sources of one fit: profiled, checked, encoded, and sampled for training."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import pandas as pd

from coda_spark.cells import Label, Storage, position
from coda_spark.data import refusals
from coda_spark.data.encoding import COPY, GROUP, Encoding, Locate
from coda_spark.data.profile import Profile
from coda_spark.data.sampling import Drawn, Sampler, shares
from coda_spark.data.source import PRIMARY, Layout, Source
from coda_spark.engine.table import Kept
from coda_spark.errors import InputError
from coda_spark.inference.rows import Rows
from coda_spark.settings import Settings


@dataclass(frozen=True)
class Survey:
    """What one pass over each source shows. The primary comes first."""

    settings: Settings
    sources: Sequence[Source]
    tables: Sequence[Kept[pd.DataFrame]]
    profiles: Sequence[Profile]
    encoding: Encoding
    labels: tuple[Label, ...]  # the arms, with the type that they have in the primary


@dataclass(frozen=True)
class Sample:
    name: str
    profile: Profile
    filtered: int
    table: Kept[pd.DataFrame]  # encoded; no patient is in two batches
    patients: int
    training: Rows  # all of the rows, or a hashed sample within the row limit

    @property
    def rows(self) -> int:
        return self.profile.used

    @property
    def clustered(self) -> bool:
        return self.patients < self.rows

    @property
    def complete(self) -> bool:
        """Whether the driver may hold every row."""
        return len(self.training) == self.rows


def survey(settings: Settings, sources: Sequence[Source], cleanup: ExitStack) -> Survey:
    """The only read of the sources themselves."""
    if settings.method == "primary":
        sources = sources[:1]
    if len(sources) > 1 and not settings.intermediates:
        raise InputError(
            "Auxiliary sources lend through intermediates, and none is named. "
            'Set intermediates, or set method = "primary".'
        )
    for name in settings.intermediates:  # a misspelling is an error even where nothing is borrowed
        position(sources[0].table.columns, name, PRIMARY)
    layout = Layout.of(settings, sources[0].table, borrowing=len(sources) > 1)
    selected, tables = [layout.select(source) for source in sources], []

    profiles: list[Profile] = []
    for source, table in zip(sources, selected, strict=True):
        kept, profile = table.keep(partial(Profile.of, kinds=layout.kinds, recode=source.recode), operator.add)
        cleanup.callback(kept.release)
        tables.append(kept)
        if profile is None:
            raise InputError(f"{source.name}: there are no rows. Check the table and any filter on it.")
        refusals.refuse_bad_columns(source.name, profile, layout)
        if profiles:
            refusals.refuse_unknown_arms(
                source.name, profile.labels["a"], sorted(profiles[0].labels["a"].levels), settings
            )
        else:
            refusals.refuse_bad_primary_arms(profile.labels["a"], settings)
        profiles.append(profile)

    arms = sorted((_typed(arm, layout.storage["a"]), arm) for arm in profiles[0].labels["a"].levels)
    levels = {
        inner: tuple(dict.fromkeys(level for each in profiles for level in sorted(each.labels[inner].levels)))
        for inner in layout.covariates
        if layout.kinds[inner] == "text"
    }
    encoding = Encoding(layout, tuple(arm for _, arm in arms), levels, settings.seed)
    return Survey(settings, sources, tables, profiles, encoding, tuple(label for label, _ in arms))


def _typed(arm: str, storage: Storage) -> Label:
    convert: dict[str, Callable[[str], Label]] = {"integer": int, "float": float, "boolean": "true".__eq__}
    return convert.get(storage, str)(arm)


def gather(found: Survey, cleanup: ExitStack, locate: Locate | None = None) -> list[Sample]:
    """Encode each source, and bring its training rows to the driver. The tables live until `cleanup` closes."""
    settings, encoding, samples = found.settings, found.encoding, []
    quotas = [settings.row_limit, *shares(settings.row_limit, [profile.used for profile in found.profiles[1:]])]
    for source, raw, profile, quota in zip(found.sources, found.tables, found.profiles, quotas, strict=True):
        columns = [*encoding.columns(outcome=source.name == PRIMARY), *([GROUP] if locate else [])]
        encode = partial(encoding.encode, profile=profile, recode=source.recode, locate=locate)
        sampler, patients = Sampler(encoding, quota, profile.used), profile.used
        table = raw.mapped(encode)
        if settings.id is None and locate is None:  # encoding twice is cheaper than writing the rows
            drawn = table.reduce(sampler, sampler.merge)
        else:
            table, drawn = table.derive(partial(_with_draw, sampler=sampler), sampler.merge)
            cleanup.callback(table.release)
            raw.release()
        if settings.id is not None:
            patients = drawn.keys if len(drawn.rows) == profile.used else table.count_keys()
            if patients < profile.used:
                table = table.by_key(columns)
                cleanup.callback(table.release)
        elif drawn.is_tied:
            table = table.numbered(COPY, columns)
            cleanup.callback(table.release)
            drawn = table.reduce(sampler, sampler.merge)
        training = sampler.least(drawn.rows)
        if source.name == PRIMARY:
            refusals.refuse_thin_training(training, encoding.arms, settings, thinned=quota < profile.used)
        samples.append(Sample(source.name, profile, source.filtered, table, patients, training))
    return samples


def _with_draw(batch: pd.DataFrame, sampler: Sampler) -> tuple[pd.DataFrame, Drawn]:
    return batch, sampler(batch)
