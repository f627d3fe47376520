"""What the sources know of who does well whatever the treatment, taken off another sample's residualised outcome.

A small sample's own model misses much of that, and what it misses is noise, or passes for an effect where the
propensity is missed too. Any function of the covariates may be taken off, so this assumes nothing of the sources.
"""

from collections.abc import Mapping

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.rows import Rows
from coda_spark.estimation.scored_site import TrainedSite
from coda_spark.policy.effects.residualised import Residualised

_LENDERS = 4  # the largest sources
_CLEAR = 6.0  # the chi-squared that their predictions must explain


def missed_prognosis(
    name: str, data: Residualised, rows: Rows, own: Floats, sites: Mapping[str, TrainedSite]
) -> Floats:
    """Returns the part of the named sample's responses that the other sites' models of the outcome predict.

    `own` has the sample's own predictions, as rows x arms.
    """
    others = sorted(set(sites) - {name}, key=lambda other: (-len(sites[other].dataset.training), other))[:_LENDERS]
    if not others:
        return np.zeros(len(data))
    weights = np.array([len(sites[other].dataset.training) for other in others], float)
    theirs = np.average([sites[other].scorer.predictions(rows).trained_outcome for other in others], 0, weights)
    root = np.sqrt(data.mass) * data.observed
    propensity = np.eye(own.shape[1])[rows.arm] * root[:, None] - data.exposure
    # Their mean over the arms is there too, for sites whose prognosis is like the sample's and whose effects are not.
    by_row = [(propensity * own).sum(axis=1), (propensity * theirs).sum(axis=1), root * theirs.mean(axis=1)]
    columns = np.column_stack(by_row)
    known = np.column_stack([root, data.exposure])
    left = np.column_stack([columns, data.response])
    left -= known @ np.linalg.lstsq(known, left, rcond=1e-9)[0]
    slopes = np.linalg.lstsq(left[:, :-1], left[:, -1], rcond=1e-6)[0]
    explained = np.square(left[:, :-1] @ slopes).sum()
    chi_squared = data.observed.sum() * explained / (np.square(left[:, -1]).sum() or 1)
    missed = columns @ slopes * (1 - _CLEAR / max(chi_squared, _CLEAR))
    return missed - root * (root @ missed) / (root @ root or 1)
