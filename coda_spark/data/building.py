"""The second pass over the sources: each is encoded, checked for repeated patients, and sampled for training."""

import operator
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from coda_spark.data import refusals
from coda_spark.data.copies import Copies, copies_in
from coda_spark.data.dataset import Dataset
from coda_spark.data.encoding import COPY, GROUP, Encoding, Locate
from coda_spark.data.groups.without_outcomes import refuse_groups_without_outcomes
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.outcome_comparison import with_outcomes_compared
from coda_spark.data.profile import Profile, lacking_covariates, usable_rows
from coda_spark.data.profiling import ProfiledSource
from coda_spark.data.row_shapes import (
    refuse_counts,
    refuse_outcomes_on_other_rows,
    refuse_placeholder_id,
    refuse_repeats,
)
from coda_spark.data.rows import Rows
from coda_spark.data.sampling import Drawn, Sampler, shares
from coda_spark.data.site_arms import sites_lacking_an_arm
from coda_spark.data.source import PRIMARY, Source
from coda_spark.data.source_outcomes import offering_to_withhold
from coda_spark.engine.interface import Kept
from coda_spark.errors import InputError
from coda_spark.schemas.settings import Settings


def build_datasets(
    profiled: Sequence[ProfiledSource], settings: Settings, cleanup: ExitStack, locate: Locate | None = None
) -> list[Dataset]:
    """Return a dataset for each source, the primary first. Their tables live until `cleanup` closes.

    `locate` gives each raw row its leaf under the rules that the user supplied.
    """
    datasets: list[Dataset] = []
    primary = profiled[0].profile
    quotas = [settings.row_limit, *shares(settings.row_limit, [each.profile.used for each in profiled[1:]])]
    for (source, encoding, profile, raw), quota in zip(profiled, quotas, strict=True):
        # A source that lacks a covariate is never scored, and the rule may need that covariate.
        is_scored = not lacking_covariates(primary, profile)
        builder = _Builder(source, encoding, primary, settings, quota, locate if is_scored else None, cleanup)
        dataset, new = builder.dataset(raw, profile), raw
        for earlier in datasets if is_scored else ():
            while copies := copies_in(dataset, earlier):
                new, dataset = builder.without(copies, earlier.name, new, dataset)
        if profiled[0].encoding.layout.outcome.keeps_missing and profile.missing_treatment >= MIN_PATIENTS:
            dataset = replace(dataset, untreated=builder.untreated(raw, dataset))
        if settings.id is not None or builder.locate is not None:  # the encoded rows were written
            raw.release()
        datasets.append(dataset)
    return with_outcomes_compared(datasets)


@dataclass(frozen=True)
class _Builder:
    """Builds the dataset of one source."""

    source: Source
    encoding: Encoding
    primary: Profile
    settings: Settings
    quota: int
    locate: Locate | None
    cleanup: ExitStack

    def dataset(self, raw: Kept[pd.DataFrame], profile: Profile) -> Dataset:
        settings, encoding, name = self.settings, self.encoding, self.source.name
        columns = [*encoding.columns(), *([GROUP] if self.locate else [])]
        table = raw.mapped(partial(encoding.encode, profile=profile, recode=self.source.recode, locate=self.locate))
        sampler, patients = Sampler(encoding, self.quota, profile.used), profile.used
        if settings.id is None and self.locate is None:  # encoding twice is cheaper than writing the rows
            drawn = table.reduce(sampler, sampler.merge)
        else:
            table, drawn = table.derive(partial(_with_draw, sampler=sampler), sampler.merge)
            self.cleanup.callback(table.release)
        numbered = settings.id is None and drawn.is_tied
        if settings.id is not None:
            patients = drawn.keys if len(drawn.rows) == profile.used else table.count_keys()
            refuse_placeholder_id(name, encoding.layout, int(drawn.buckets.max()), profile.used, patients)
            if patients < profile.used:
                table = self._kept(table.by_key(columns))
        training = sampler.least(drawn.rows)
        del drawn  # two more copies of the sample
        self._refuse_other_than_patients(sampler.whole_units(training), profile)
        if numbered:
            table = self._kept(table.numbered(COPY, columns))
            training = sampler.least(table.reduce(sampler, sampler.merge).rows)
            if len(training) < profile.used:  # with few keys, the first sample may have held hardly any
                refuse_repeats(name, training, profile.used)
        if name == PRIMARY:
            refusals.refuse_thin_training(training, encoding.arms, settings, thinned=self.quota < profile.used)
            refuse_groups_without_outcomes(training, encoding, clustered=patients < profile.used)
        dataset = Dataset(self.source, encoding, profile, table, training, patients, self._lacks(profile))
        unvalued = None if training.site is None else sites_lacking_an_arm(name, training, encoding)
        return replace(dataset, numbered=numbered, unvalued_sites=unvalued)

    def _lacks(self, profile: Profile) -> dict[str, list[str]]:
        layout = self.encoding.layout
        lacks = {
            "covariates": [layout.names[inner] for inner in lacking_covariates(self.primary, profile)],
            "intermediates": [layout.names[inner] for inner in layout.intermediates if profile.is_empty(inner)],
            "arms": [arm for arm in self.encoding.arms if not profile.labels["a"].levels[arm]],
        }
        return {kind: names for kind, names in lacks.items() if names}

    def _refuse_other_than_patients(self, rows: Rows, profile: Profile) -> None:
        layout, name = self.encoding.layout, self.source.name
        if not len(rows):
            return
        if layout.reads_outcome:
            with offering_to_withhold(self.source, layout):
                layout.outcome.refuse_rows(name, rows, layout)
                refuse_outcomes_on_other_rows(name, rows, layout)
        if self.settings.id is None:
            refuse_repeats(name, rows, profile.used)
        refuse_counts(name, rows, profile, layout)

    def without(
        self, copies: Copies, original: str, raw: Kept[pd.DataFrame], dataset: Dataset
    ) -> tuple[Kept[pd.DataFrame], Dataset]:
        """Return the raw table and the dataset again, as if the source had never held these copies."""
        layout, recode = self.encoding.layout, self.source.recode
        raw = raw.mapped(partial(copies.removed, profile=dataset.profile, recode=recode))
        profile = raw.reduce(partial(Profile.of, layout=layout, recode=recode), operator.add)
        if not profile.used:
            raise InputError(
                f"{dataset.name}: every patient is also in {original}, so it has nothing to lend. Leave the source out."
            )
        removed = {**dataset.copies, original: dataset.copies.get(original, 0) + dataset.rows - profile.used}
        return raw, replace(self.dataset(raw, profile), copies=removed)

    def untreated(self, raw: Kept[pd.DataFrame], dataset: Dataset) -> Rows | None:
        """Return rows without a treatment, drawn at the rate of the training rows, or None if they are too few."""
        encoding, total = self.encoding, dataset.profile.missing_treatment
        encode = partial(_encode_untreated, encoding=encoding, profile=dataset.profile, recode=self.source.recode)
        table = raw.mapped(encode).numbered(COPY, encoding.columns())
        sampler = Sampler(encoding, min(total * len(dataset.training) // dataset.rows, self.settings.row_limit), total)
        rows = sampler.least(self._kept(table).reduce(sampler, sampler.merge).rows)
        rows = rows[np.flatnonzero(~np.isnan(rows.x).all(axis=1))]  # a blank row is no patient
        return rows if len(rows) >= MIN_PATIENTS else None

    def _kept(self, table: Kept[pd.DataFrame]) -> Kept[pd.DataFrame]:
        self.cleanup.callback(table.release)
        return table


def _encode_untreated(
    batch: pd.DataFrame, encoding: Encoding, profile: Profile, recode: Mapping[str, str]
) -> pd.DataFrame:
    """Return the rows without a treatment, encoded in the first arm. A cell that cannot be read is missing."""
    lacks = usable_rows(batch, encoding.layout, recode).treatment.isna().to_numpy()
    rows = batch.drop(columns="id", errors="ignore").assign(a=pd.Categorical.from_codes(lacks - 1, encoding.arms[:1]))
    return encoding.encode(rows, profile, {}, None).replace([np.inf, -np.inf], np.nan)


def _with_draw(batch: pd.DataFrame, sampler: Sampler) -> tuple[pd.DataFrame, Drawn]:
    return batch, sampler(batch)
