"""`Dataset`: one source's rows, checked and encoded, as every later step reads them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import pandas as pd

from coda_spark.arrays import Bools
from coda_spark.data.encoding import Encoding
from coda_spark.data.profile import Profile
from coda_spark.data.rows import Rows
from coda_spark.data.source import Source
from coda_spark.engine.interface import Decode, Kept
from coda_spark.schemas.result import OutcomeWords


@dataclass(frozen=True)
class Dataset:
    """All rows of one source, which stay with the engine, and a sample of them on the driver.

    `table.reduce(summarise, merge)` passes over every row, in this process or on Spark alike, and `encoding.rows` turns
    one of its batches into arrays. Every row has a sampling weight, `Rows.mass`, which is 1 unless one was stated.
    """

    source: Source
    encoding: Encoding  # the same for every dataset of a fit, but for the columns that it leaves unread
    profile: Profile
    table: Kept[pd.DataFrame]  # encoded; no patient is in two batches
    training: Rows  # all of the rows, or a hashed sample within the row limit
    patients: int
    lacks: dict[str, list[str]]  # the names of the "covariates", "intermediates" and "arms" that it has no row of
    copies: Mapping[str, int] = field(default_factory=dict)  # rows left out, by the earlier source that has the patient
    untreated: Rows | None = None  # a sample of the rows without a treatment, if they are to be adjusted for
    numbered: bool = False  # whether the rows that share a key have the column COPY
    amendments: tuple[Decode, ...] = ()  # what `amended` has done to each encoded batch, in order
    words: OutcomeWords | None = None  # once outcomes are completed, if the data settled what that assumes
    unvalued_sites: Bools | None = None  # if it holds several sites: as `sites_lacking_an_arm` gives them

    def amended(self, amend: Decode, training: Rows) -> "Dataset":
        """Return the dataset with each batch passed through `amend`. `training` is its sample after the same change."""
        return replace(self, table=self.table.mapped(amend), training=training, amendments=(*self.amendments, amend))

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def rows(self) -> int:
        return self.profile.used

    @property
    def clustered(self) -> bool:
        """Whether some patient has several rows."""
        return self.patients < self.rows

    @property
    def complete(self) -> bool:
        """Whether `training` has every row."""
        return len(self.training) == self.rows

    @property
    def outcome_arms(self) -> tuple[bool, ...]:
        """Whether each arm shows enough of the outcome for its mean to be estimated."""
        layout, profile = self.encoding.layout, self.profile
        is_real = layout.reads_outcome and bool(layout.eventless or layout.outcome.varies(profile))
        return tuple(is_real and layout.outcome.is_shown(profile, arm) for arm in self.encoding.arms)

    @property
    def has_outcome(self) -> bool:
        """Whether it can compare two arms on the outcome."""
        return sum(self.outcome_arms) > 1

    @property
    def lacks_covariates(self) -> bool:
        """Whether a covariate is missing in every row. Such a source is never scored, and lends nothing."""
        return "covariates" in self.lacks
