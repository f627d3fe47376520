"""Which patients are in each random half-sample."""

from collections.abc import Iterator

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.rows import BLOCKS, GROUPS, block_of, group_of
from coda_spark.estimation.scored_rows import ScoredRows

# The first few halves repeat the screen, and also give the primary-only rule, each level and the other caps.
THOROUGH = 4
CELLS = BLOCKS * GROUPS


def halves_of(seed: int) -> Iterator[Ints]:
    """Yields the cells of each half, without end. A half is followed by its complement, which cancels much noise."""
    rng = np.random.default_rng(seed)
    while True:
        yield from np.split(rng.permutation(CELLS), 2)


def cell_of(lot: Floats) -> Ints:
    """Returns each patient's cell. A half-sample is a union of cells."""
    return block_of(lot) * GROUPS + group_of(lot)


def cell_of_scored(rows: ScoredRows) -> Ints:
    return rows.block * GROUPS + rows.group


def in_half(rows: ScoredRows, cells: Ints) -> Bools:
    return np.isin(cell_of_scored(rows), cells)
