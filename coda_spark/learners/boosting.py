"""The last stage of the automatic learner: boosted trees on what the earlier stages left."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

from coda_spark.arrays import Floats, Ints, chunks, take_rows
from coda_spark.learners.scaling import Standardised
from coda_spark.learners.tree_tables import LEAVES, TreeTables

_SCREEN_UP_TO = 2e7  # rows x columns^2; beyond it the screen would cost more than the trees that it spares


def boost(z: Standardised, arm: Ints, arms: int, y: Floats, weight: Floats, unit: Ints, seed: int) -> Any:
    """Trees to be given `gridded` covariates, or None if they do not improve on held-out patients."""
    if np.mean(weight * y**2) < 1e-12 or not _may_have_structure(z.trimmed, arm, arms, y, weight):
        return None
    from sklearn.ensemble import HistGradientBoostingRegressor  # slow to import, and executors seldom need it

    x = gridded(z, arm, arms)
    held_out = unit % 4 == 0
    patient = np.unique(unit[held_out], return_inverse=True)[1]

    def grow(rounds: int, rows: Any) -> Any:
        trees = HistGradientBoostingRegressor(
            learning_rate=0.25, max_iter=rounds, max_leaf_nodes=LEAVES, early_stopping=False, random_state=seed
        )
        return trees.fit(x[rows], y[rows], sample_weight=weight[rows])

    def gain(predicted: Floats) -> Floats:
        per_row = weight[held_out] * (y[held_out] ** 2 - (y[held_out] - predicted) ** 2)
        return np.bincount(patient, per_row).astype(float)

    probe = gain(grow(3, ~held_out).predict(x[held_out]))
    if probe.mean() <= 2 * probe.std() / np.sqrt(len(probe)):
        return None
    most = int(np.clip(np.sqrt(len(y)) / 2, 30, 500))  # more rows bear more trees
    path = [gain(stage).sum() for stage in grow(most, ~held_out).staged_predict(x[held_out])]
    return TreeTables.of(grow(int(np.argmax(path)) + 1, slice(None)))


def gridded(z: Standardised, arm: Ints, arms: int) -> Floats:
    """Under 255 values a column, which spares scikit-learn its slow weighted quantiles."""
    grid = np.clip(np.rint(20 * z.trimmed), -126, 126)
    return np.column_stack([grid, np.eye(arms)[arm]]) if arms > 1 else grid


def _may_have_structure(z: Floats, arm: Ints, arms: int, y: Floats, weight: Floats) -> bool:
    """Chi-squared tests of the residuals on 16 cells: for each column, and each pair. Most fits need no trees."""
    rows, columns = z.shape
    if rows * columns**2 > _SCREEN_UP_TO:
        return True
    by_arm = [_cell_sums(z, np.array([weight * y, weight]), np.flatnonzero(arm == which)) for which in range(arms)]
    noise = np.mean(weight * y**2)
    p_values = []
    for sums, weights in [*by_arm, *([np.sum(by_arm, axis=0)] if arms > 1 else [])]:
        statistics = (sums**2 / np.where(weights > 0, weights, np.inf)).sum(axis=1) / noise
        p_values += [*chdtrc(np.maximum((weights > 0).sum(axis=1), 1), statistics)]
    return bool(min(p_values) * len(p_values) < 0.1)


def _cell_sums(z: Floats, terms: Floats, rows: Ints) -> Floats:
    """Terms x (each pair of columns, then each column) x 16 cells."""
    columns = z.shape[1]
    pairs = np.zeros((2, 4 * columns, 4 * columns))
    singles = np.zeros((2, columns, 16))
    for chunk in chunks(len(rows)):
        cell = np.clip(np.floor(take_rows(z, rows[chunk]).T * 4.6 + 8), 0, 15).astype(np.int64)
        coarse = (cell[:, None] >> 2 == np.arange(4)[:, None]).reshape(4 * columns, -1).astype(float)
        for term, values in enumerate(terms[:, rows[chunk]]):
            pairs[term] += (coarse * values) @ coarse.T
            singles[term] += [np.bincount(column, values, 16) for column in cell]
    first, second = np.triu_indices(columns, 1)
    return np.hstack(
        [pairs.reshape(2, columns, 4, columns, 4).swapaxes(2, 3)[:, first, second].reshape(2, -1, 16), singles]
    )
