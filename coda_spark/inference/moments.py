"""Counts, means and co-moments that merge across partitions without loss of precision."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Floats, Ints


@dataclass(frozen=True)
class Moments:
    count: int
    mean: Floats
    comoment: Floats  # the sum of outer products of deviations from the mean

    @staticmethod
    def of(values: Floats) -> Moments:
        mean = values[0] + (values - values[0]).mean(axis=0)  # exact for a constant column
        deviations = values - mean
        return Moments(len(values), mean, deviations.T @ deviations)

    @staticmethod
    def of_units(values: Floats, units: Ints | None) -> Moments:
        """Moments of each unit's (rows, sums). Without `units`, each row is one. Merge them, then take `per_row`."""
        counted = np.column_stack([np.ones(len(values)), values])
        if units is None:
            return Moments.of(counted)
        order = np.argsort(units)
        return Moments.of(np.add.reduceat(counted[order], np.unique(units[order], return_index=True)[1]))

    def per_row(self) -> Moments:
        """The mean over rows, a ratio of sums, with the covariance per unit that the delta method gives it."""
        rows, mean = self.mean[0], self.mean[1:] / self.mean[0]
        gradient = np.column_stack([-mean, np.eye(len(mean))]) / rows
        return Moments(self.count, mean, gradient @ self.comoment @ gradient.T)

    @property
    def covariance(self) -> Floats:
        return self.comoment / self.count

    def __add__(self, other: Moments) -> Moments:
        """The pairwise update of Chan, Golub and LeVeque: no large sums of squares are subtracted."""
        count, gap = self.count + other.count, other.mean - self.mean
        between = np.outer(gap, gap) * (self.count * other.count / count)
        return Moments(count, self.mean + gap * (other.count / count), self.comoment + other.comoment + between)
