"""What one auxiliary source has enough rows to lend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Bools, Floats
from coda_spark.inference.rows import Rows

MIN_PATIENTS = 10  # in an arm: below this, neither a model nor a variance can be estimated


@dataclass(frozen=True)
class Lending:
    """The primary and one source. Where an array has a first axis of 2, it is (primary, source)."""

    name: str
    rows: tuple[int, int]
    lends: Bools  # arms x intermediates
    observed: Floats  # 2 x arms x intermediates: the share of each arm's rows that have the intermediate
    arm_share: Floats  # 2 x arms
    variance: Floats  # of each intermediate in the primary

    @staticmethod
    def of(name: str, rows: tuple[int, int], training: tuple[Rows, Rows], arms: int) -> Lending:
        intermediates = training[0].m.shape[1]
        lends = np.ones((arms, intermediates), bool)
        observed = np.ones((2, arms, intermediates))
        for side, sample in enumerate(training):
            for arm, which in np.ndindex(arms, intermediates):
                given = sample.arm == arm
                present = given & ~np.isnan(sample.m[:, which])
                if sample.patients(present) >= MIN_PATIENTS and np.ptp(sample.m[present, which]) > 0:
                    observed[side, arm, which] = present.sum() / given.sum()
                else:
                    lends[arm, which] = False
        variance = np.array(
            [np.nanvar(m) if lent.any() else 0.0 for m, lent in zip(training[0].m.T, lends.T, strict=True)]
        )
        arm_share = np.array([sample.arm_share(arms) for sample in training])
        return Lending(name, rows, lends, observed, arm_share, variance)
