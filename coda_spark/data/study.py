"""All sources of one fit: profiled, checked, encoded, and sampled for training."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from coda_spark.cells import Label, Storage, position
from coda_spark.data import refusals
from coda_spark.data.encoding import COPY, GROUP, Encoding, Locate
from coda_spark.data.profile import Profile
from coda_spark.data.source import PRIMARY, Layout, Source
from coda_spark.engine.table import KEY, Table
from coda_spark.errors import InputError
from coda_spark.inference.rows import Rows
from coda_spark.settings import Settings


@dataclass(frozen=True)
class Survey:
    """What one pass over each source shows. The primary comes first."""

    settings: Settings
    sources: Sequence[Source]
    profiles: Sequence[Profile]
    encoding: Encoding
    labels: tuple[Label, ...]  # the arms, with the type that they have in the primary


@dataclass(frozen=True)
class Sample:
    name: str
    profile: Profile
    filtered: int
    table: Table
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


def survey(settings: Settings, sources: Sequence[Source]) -> Survey:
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
    tables = [layout.select(source) for source in sources]

    profiles: list[Profile] = []
    for source, table in zip(sources, tables, strict=True):
        profile = table.reduce(partial(Profile.of, kinds=layout.kinds, recode=source.recode), operator.add)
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
    return Survey(settings, sources, profiles, encoding, tuple(label for label, _ in arms))


def _typed(arm: str, storage: Storage) -> Label:
    convert: dict[str, Callable[[str], Label]] = {"integer": int, "float": float, "boolean": "true".__eq__}
    return convert.get(storage, str)(arm)


def gather(found: Survey, cleanup: ExitStack, locate: Locate | None = None) -> list[Sample]:
    """Encode each source, and bring its training rows to the driver. The tables live until `cleanup` closes."""
    settings, encoding = found.settings, found.encoding
    quotas = [settings.row_limit, *_shares(settings.row_limit, [profile.used for profile in found.profiles[1:]])]
    samples = []
    for source, profile, quota in zip(found.sources, found.profiles, quotas, strict=True):
        columns = encoding.columns(outcome=source.name == PRIMARY)
        encode = partial(encoding.encode, profile=profile, recode=source.recode, locate=locate)
        table = encoding.layout.select(source).derive(encode, [*columns, KEY, *([GROUP] if locate else [])])
        cleanup.callback(table.release)
        rows, keys = table.count_keys()
        if rows != profile.used:
            raise InputError(
                f"{source.name}: two reads gave {profile.used:,} and {rows:,} rows. "
                "The table changes or is drawn at random: save it first, and fit on the copy."
            )
        if settings.id is None and keys < rows:
            table = table.numbered(COPY, columns, rows)
        training = _hashed_sample(table, encoding, quota, rows)
        if source.name == PRIMARY:
            refusals.refuse_thin_training(training, encoding.arms, settings, thinned=quota < rows)
        samples.append(Sample(source.name, profile, source.filtered, table, keys if settings.id else rows, training))
    return samples


def _shares(limit: int, sizes: Sequence[int]) -> list[int]:
    """Equal shares of the limit, with what a small source does not need passed on to the larger ones."""
    shares = [0] * len(sizes)
    for done, place in enumerate(np.argsort(sizes, kind="stable")):
        shares[place] = min(sizes[place], (limit - sum(shares)) // (len(sizes) - done))
    return shares


def _hashed_sample(table: Table, encoding: Encoding, quota: int, total: int) -> Rows:
    """At most `quota` rows: those with the least hashes, in an order that partitioning cannot change."""
    ceiling = min(2**63 - 1, 2**63 * quota // total)

    def least(rows: Rows) -> Rows:
        tied = len(np.unique(rows.unit)) < len(rows)
        order = np.lexsort([*rows.m.T, rows.y, rows.arm, *rows.x.T[::-1], rows.unit] if tied else [rows.unit])
        return rows[order[:quota]]

    def take(batch: pd.DataFrame) -> Rows:
        rows = encoding.rows(batch)
        return rows[rows.unit <= ceiling]

    def merge(first: Rows, second: Rows) -> Rows:
        joined = Rows.join([first, second])
        return least(joined) if len(joined) > quota else joined

    sample = table.reduce(take, merge)
    assert sample is not None
    return least(sample)
