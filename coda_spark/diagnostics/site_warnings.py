"""Warnings about a sample that holds several sites."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from coda_spark.cells import loosely
from coda_spark.data.dataset import Dataset
from coda_spark.data.limits import MIN_PATIENTS

_MOST_NAMED = 5
_MANY_SHARED = 0.2  # of the ids. Fewer are taken to be transfers


def site_warnings(dataset: Dataset, mask_below: int) -> Iterator[str]:
    if (unvalued := dataset.unvalued_sites) is None:
        return
    encoding, sites, rows = dataset.encoding, dataset.profile.labels["s"], dataset.training
    column = repr(encoding.layout.names["s"])
    if sites.missing:
        yield f"{dataset.name}: {sites.missing:,} rows have no site in {column}, and are adjusted as if of one site."
    if unvalued.any() and dataset.has_outcome:
        sizes = {encoding.sites[code]: sites.levels[encoding.sites[code]] for code in np.flatnonzero(unvalued[:-1])}
        named = [repr(site) for site in sizes if sizes[site] >= mask_below][:_MOST_NAMED]
        which = f" ({', '.join(named)}{', ...' * bool(len(named) < unvalued.sum())})" if named else ""
        yield (
            f"{dataset.name}: {sum(sizes.values()) + sites.missing * int(unvalued[-1]):,} rows are left out of every "
            f"value and gain, because at their sites{which} hardly anyone has an outcome on one of the arms."
        )
    if len(set(map(loosely, sites.levels))) < len(sites.levels):
        yield f"{column} has sites that differ only in case, spacing or encoding. Spell them alike if they are one."
    if dataset.clustered:
        shared = int((pd.Series(rows.site).groupby(rows.unit).nunique() > 1).sum())
        if shared >= max(MIN_PATIENTS, _MANY_SHARED * len(np.unique(rows.unit))):
            yield (
                f"{dataset.name}: many values of {encoding.layout.names['id']!r} are at several sites, and each counts "
                "as one patient. If each site numbers its own patients, join the site to the id."
            )
