"""Bins, and the mergeable sums over them that stand in for the rows. Executors run this; it needs no compiler."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.errors import InputError
from coda_spark.search.axes import Scale, roundest

MAX_BINS = 64
MAX_NUMBERS = 2**24  # 128 MiB a histogram


def choose_bins(sample: Floats, known: Sequence[Floats | None], has_missing: Sequence[bool], arms: int) -> list[Scale]:
    """Every level of a feature whose values are `known`; for the others, as many quantiles of `sample` as fit."""
    for bins in (MAX_BINS, 32, 16):
        scales = [
            Scale(np.append(_quantile_tops(column, bins) if values is None else values, np.inf), missing)
            for column, values, missing in zip(sample.T, known, has_missing, strict=True)
        ]
        if (numbers := numbers_in(scales, arms)) <= MAX_NUMBERS:
            return scales
    raise InputError(
        f"A search on histograms of {len(scales)} features needs about {8 * numbers / 2**20:,.0f} MiB for each "
        f"partition, and the limit is {8 * MAX_NUMBERS // 2**20} MiB. List fewer columns in rule_covariates."
    )


def numbers_in(scales: Sequence[Scale], arms: int) -> float:
    levels = np.array([scale.levels for scale in scales], float)
    return float((arms + 1) * (levels.sum() ** 2 + (levels**2).sum()) / 2)


def _quantile_tops(column: Floats, bins: int) -> Floats:
    """Round numbers near the quantiles: within an eighth of a bin, and on the value itself where rows are tied."""
    values = np.sort(column[~np.isnan(column)])
    marks = values[np.arange(8 * bins) * len(values) // (8 * bins)] if len(values) else values
    tops = [roundest(float(low), float(high)) for low, high in list(pairwise(marks))[8::8]]
    # A value that fills a bin is split off from below as well as from above.
    tied = marks[:-8][marks[:-8] == marks[8:]]
    lower = np.searchsorted(values, np.unique(tied))
    tops += [roundest(float(values[at - 1]), float(values[at])) for at in lower if at]
    return np.unique(tops)


@dataclass(frozen=True)
class Histograms:
    """For each pair of features (j <= k), the loss of each arm and then the weight, summed in each pair of bins."""

    sums: dict[tuple[int, int], Ints]

    @staticmethod
    def of(scales: Sequence[Scale], features: Floats, loss: Ints, weight: Ints, depth: int) -> Histograms:
        codes = [scale.codes(column) for scale, column in zip(scales, features.T, strict=True)]
        terms = np.vstack([loss, weight])
        sums = {}
        for j, k in combinations_with_replacement(range(len(scales)), 2):
            if depth > 1 or j == k:
                cell = codes[j] * scales[k].levels + codes[k]
                flat = np.zeros((len(terms), scales[j].levels * scales[k].levels), np.int64)
                for total, term in zip(flat, terms, strict=True):
                    np.add.at(total, cell, term)
                sums[j, k] = flat.reshape(len(terms), scales[j].levels, scales[k].levels)
        return Histograms(sums)

    def __add__(self, other: Histograms) -> Histograms:
        return Histograms({pair: sums + other.sums[pair] for pair, sums in self.sums.items()})
