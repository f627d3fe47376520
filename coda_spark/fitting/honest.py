"""Sequential validation: each block of patients is scored by the rule that was learned from the blocks before it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from coda_spark.arrays import Ints
from coda_spark.data.study import Sample
from coda_spark.fitting.columns import LOT
from coda_spark.fitting.space import Features
from coda_spark.fitting.valuing import Assignment
from coda_spark.inference.rows import BLOCKS, block_of
from coda_spark.rules.rule import Rule

HONEST_FROM = 100  # primary patients
_ONE_BLOCK_FROM = 1000  # below this, a rule from one block is so poor that scoring it says little about the final one


def held_out_blocks(primary: Sample) -> range:
    if primary.patients < HONEST_FROM:
        return range(0)
    first = 1 if primary.patients >= _ONE_BLOCK_FROM else 2
    return range(first, BLOCKS) if (block_of(primary.training.lot) < first).sum() > 1 else range(0)


def in_sequence(features: Features, blocks: Sequence[int], rules: Sequence[Rule]) -> Assignment:
    def arm(batch: pd.DataFrame) -> Ints:
        x, block, arms = features.read(batch), block_of(batch[LOT].to_numpy()), np.full(len(batch), -1, np.int64)
        for each, rule in zip(blocks, rules, strict=True):
            arms[block == each] = rule._arm(x[block == each])
        return arms

    return Assignment(arm, tuple(range(len(rules[0]._arms))), ())
