"""The second pass over all sources of a fit: each is encoded, and sampled for training."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import pandas as pd

from coda_spark.data import refusals
from coda_spark.data.encoding import COPY, GROUP, Locate
from coda_spark.data.profile import Profile, lacking_covariates
from coda_spark.data.sampling import Drawn, Sampler, shares
from coda_spark.data.source import PRIMARY
from coda_spark.data.survey import Survey
from coda_spark.engine.interface import Kept
from coda_spark.inference.rows import Rows


@dataclass(frozen=True)
class Sample:
    name: str
    profile: Profile
    filtered: int
    table: Kept[pd.DataFrame]  # encoded; no patient is in two batches
    patients: int
    training: Rows  # all of the rows, or a hashed sample within the row limit
    numbered: bool  # whether rows that share a key without being one patient were told apart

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


def gather(found: Survey, cleanup: ExitStack, locate: Locate | None = None) -> list[Sample]:
    """Encode each source, and bring its training rows to the driver. The tables live until `cleanup` closes."""
    settings, encoding, samples = found.settings, found.encoding, []
    quotas = [settings.row_limit, *shares(settings.row_limit, [profile.used for profile in found.profiles[1:]])]
    for source, raw, profile, quota in zip(found.sources, found.tables, found.profiles, quotas, strict=True):
        # A source that lacks a covariate is never scored, and the rule may need that covariate.
        its_locate = None if lacking_covariates(found.profiles[0], profile) else locate
        columns = [*encoding.columns(outcome=source.name == PRIMARY), *([GROUP] if its_locate else [])]
        encode = partial(encoding.encode, profile=profile, recode=source.recode, locate=its_locate)
        sampler, patients = Sampler(encoding, quota, profile.used), profile.used
        table = raw.mapped(encode)
        if settings.id is None and its_locate is None:  # encoding twice is cheaper than writing the rows
            drawn = table.reduce(sampler, sampler.merge)
        else:
            table, drawn = table.derive(partial(_with_draw, sampler=sampler), sampler.merge)
            cleanup.callback(table.release)
            raw.release()
        numbered = settings.id is None and drawn.is_tied
        if settings.id is not None:
            patients = drawn.keys if len(drawn.rows) == profile.used else table.count_keys()
            if patients < profile.used:
                table = table.by_key(columns)
                cleanup.callback(table.release)
        elif numbered:
            table = table.numbered(COPY, columns)
            cleanup.callback(table.release)
            drawn = table.reduce(sampler, sampler.merge)
        training = sampler.least(drawn.rows)
        del drawn  # two more copies of the sample
        if source.name == PRIMARY:
            refusals.refuse_thin_training(training, encoding.arms, settings, thinned=quota < profile.used)
        samples.append(Sample(source.name, profile, source.filtered, table, patients, training, numbered))
    return samples


def _with_draw(batch: pd.DataFrame, sampler: Sampler) -> tuple[pd.DataFrame, Drawn]:
    return batch, sampler(batch)
