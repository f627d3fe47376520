"""Each of the primary's rows with its doubly robust scores. A fit's own tables have lost the user's order of rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coda_spark.data.codes import Codes
from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.encoding import COPY
from coda_spark.data.profile import Profile, usable_rows
from coda_spark.data.source import Source
from coda_spark.engine.in_process import LocalTable
from coda_spark.engine.interface import KEY, Decode, slices
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.threads import one_native_thread

FOLD = "fold"


@dataclass(frozen=True)
class RowScorer:
    """Takes raw rows through a fit's steps again, batch by batch. It holds the models, and no table."""

    codes: Codes
    profile: Profile
    numbered: bool  # as in `Dataset`
    amendments: Sequence[Decode]  # likewise
    eligibility: Eligibility
    scorer: Scorer
    folds: int

    @staticmethod
    def of(primary: Dataset, eligibility: Eligibility, scorer: Scorer, folds: int) -> RowScorer:
        codes = Codes.of(primary.source, primary.encoding.layout, primary.encoding.arms)
        alone = replace(scorer, nuisances=replace(scorer.nuisances, sources=()), own={})  # no score has controls in it
        return RowScorer(codes, primary.profile, primary.numbered, primary.amendments, eligibility, alone, folds)

    @property
    def encoded_names(self) -> list[str]:
        """The columns of `encoded` beside KEY, in the order that numbers the rows of one key."""
        return self.eligibility.encoding.columns()

    @property
    def names(self) -> list[str]:
        """The columns of `scored`."""
        arms = self.eligibility.encoding.arms
        by_arm = [f"{kind}_{arm}" for kind in ("propensity", "fitted", "score") for arm in arms]
        return [FOLD, "row_weight", "completed_outcome", *by_arm]

    def encoded(self, batch: pd.DataFrame) -> pd.DataFrame:
        """Return those rows of a raw batch that a fit uses, encoded, under their labels in its index."""
        encoding, decoded = self.eligibility.encoding, self.codes(batch)
        used = usable_rows(decoded, encoding.layout, {}).kept
        return encoding.encode(decoded, self.profile, {}, None).set_axis(batch.index[used])

    def scored(self, batch: pd.DataFrame) -> pd.DataFrame:
        """Return the figures of each row of an encoded batch, under its index."""
        if batch.empty:
            return pd.DataFrame(np.empty((0, len(self.names))), batch.index, self.names)
        for amend in self.amendments:
            batch = amend(batch)
        rows, centre = self.eligibility.encoding.rows(batch), self.scorer.nuisances.outcome_centre
        scores = self.scorer(rows, None)
        doubly_robust = scores.outcome + centre
        if exceptions := self.eligibility.exceptions:  # a fit uses no score of an arm that the patient may not get
            members = self.eligibility.members(rows.x)
            is_barred = exceptions.permitted(exceptions.routes(members)) != np.arange(doubly_robust.shape[1])
            doubly_robust[is_barred | exceptions.stranded(members)[:, None]] = np.nan
        figures = rows.fold(self.folds), rows.mass, rows.y, 1 / scores.weights, scores.fitted + centre, doubly_robust
        return pd.DataFrame(np.column_stack(figures), batch.index, self.names)

    def in_process(self, source: Source) -> pd.DataFrame:
        """Return a row for each of the source's, in order. One that a fit leaves out is all missing."""
        table = self.eligibility.encoding.layout.select(source)
        assert isinstance(table, LocalTable)
        raw = table.frame
        encoded = pd.concat(map(self.encoded, slices(raw)))
        if self.numbered:
            encoded[COPY] = encoded.sort_values([KEY, *self.encoded_names]).groupby(KEY).cumcount()
        with one_native_thread():
            return pd.concat(map(self.scored, slices(encoded))).reindex(raw.index).astype({FOLD: "Int64"})
