"""What keeps a criterion from singling patients out at a site.

Each criterion has its own noise. Beyond that, it must leave so many patients that a draw lacks `min_count` of them. The
digest of the rows is of the ineligible too, or it would show whether anyone lies between two criteria. And only a few
criteria may pick nearly the same patients, or their noise would average away.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats
from coda_spark.cells import read_labels, read_responses
from coda_spark.data.criterion import Criterion
from coda_spark.data.layout import Layout
from coda_spark.data.profiling import ProfiledSource
from coda_spark.errors import InputError
from coda_spark.federation.fingerprints import row_hashes

_LEAST_ELIGIBLE = 4  # times min_count, since a draw leaves out at most a quarter
_MOST_ALIKE = 3  # criteria


@dataclass(frozen=True)
class EligibleRows:
    """How a criterion divides a site's whole table. It merges across batches."""

    total: int  # of all rows' hashes
    differing: list[np.ndarray]  # up to min_count patients on whom it differs from no criterion, then from each earlier
    min_count: int

    @staticmethod
    def of(profiled: ProfiledSource, earlier: Sequence[Criterion], min_count: int) -> EligibleRows:
        summarise = partial(_of_batch, layout=profiled.encoding.layout, earlier=earlier, min_count=min_count)
        return profiled.raw.reduce(summarise, EligibleRows.__add__)

    def __add__(self, other: EligibleRows) -> EligibleRows:
        pairs = zip(self.differing, other.differing, strict=True)
        differing = [np.union1d(*pair)[: self.min_count] for pair in pairs]
        return EligibleRows((self.total + other.total) % 2**64, differing, self.min_count)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.total.to_bytes(8, "little")).hexdigest()

    @property
    def leaves_out_many(self) -> bool:
        return len(self.differing[0]) >= self.min_count

    def refuse_singling_out(self, source: str, patients: int, *, is_new: bool) -> None:
        """`is_new` says that the site has not answered for this criterion before."""
        if patients < (least := _LEAST_ELIGIBLE * self.min_count):
            raise InputError(
                f"{source}: fewer than {least} patients are eligible, and a reply could not hide them. Check the units "
                "and spelling of the columns that decide it, or tell the lead to widen it or go on without this site."
            )
        # Nobody counts as a few, or a refusal would show that somebody lies between.
        if is_new and sum(len(each) < self.min_count for each in self.differing[1:]) >= _MOST_ALIKE:
            raise InputError(
                f"{source}: this site has answered for {_MOST_ALIKE} other statements of who is eligible that differ "
                f"from this one in fewer than {self.min_count} patients. Together the replies could single those out. "
                "Ask the lead to state one that this site has answered for."
            )


def _of_batch(batch: pd.DataFrame, layout: Layout, earlier: Sequence[Criterion], min_count: int) -> EligibleRows:
    def column(inner: str) -> Floats:
        if layout.kinds.get(inner, "text") != "text":
            return read_responses(batch[inner])[0]
        codes, labels = read_labels(batch[inner])
        return np.append(pd.util.hash_array(np.array(labels, object), categorize=False) >> np.uint64(24), np.nan)[codes]

    assert layout.eligible is not None
    start, admitted = np.zeros(len(batch), np.uint64), layout.eligible.admits(batch, layout.names)
    hashes = row_hashes(map(column, [*layout.covariates, "a", *layout.intermediates]), start)
    patients = row_hashes([column("id")], start) if "id" in batch else hashes
    others = [np.ones(len(batch), bool), *(each.admits(batch, layout.names) for each in earlier)]
    differing = [np.unique(patients[admitted != each])[:min_count] for each in others]
    return EligibleRows(int(hashes.sum()), differing, min_count)
