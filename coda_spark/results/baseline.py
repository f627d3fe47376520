"""Table 1 and the histograms of the propensities, from their sums, with nothing that rests on a few patients.

A cell is protected by joining its level to another, and not by hiding it. So each count and each standardised
difference that is given is exact, and no subtraction among them finds a small count.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Bools, Floats
from coda_spark.data.encoding import Encoding
from coda_spark.data.limits import fewest_shown
from coda_spark.diagnostics.baseline_sums import (
    BINS,
    FIRST,
    FOURTH,
    PATIENTS,
    RECORDED,
    ROWS,
    SECOND,
    UNUSUAL,
    WEIGHTED,
    BaselineSums,
    BaselineTally,
    Measured,
)
from coda_spark.results.report.masking import Mask
from coda_spark.schemas.baseline import (
    Baseline,
    Bin,
    Category,
    Characteristic,
    Imbalance,
    Measurement,
    Propensities,
    Span,
    Spread,
)

_DOMINANT = 0.9  # of an arm's sum of squares. One value that made up more could be read off the mean and the SD
_FLAG = ("0", "1")


def baseline_of(tally: BaselineTally, sums: BaselineSums, encoding: Encoding, mask_below: int) -> Baseline | None:
    """Return the primary's patients by arm, or None if an arm is too small to describe."""
    table = _Table(sums, mask_below, fewest_shown(mask_below))
    if not sums.sizes[ROWS].all() or table.is_small(sums.sizes).any():
        return None
    described = {}
    for measured, moments in zip(tally.measured, sums.numbers, strict=True):
        recorded = moments[:, :, RECORDED]
        categories = table.categories(np.stack([recorded, sums.sizes - recorded], axis=2), ())
        gaps = [each for each in categories if each.missing or (len(categories) == 1 and each.imbalance is None)]
        described[measured.place] = Characteristic(table.measurement(measured, moments), gaps)
    for categorised, cells in zip(tally.categorised, sums.levels, strict=True):
        described[categorised.place] = Characteristic(None, table.categories(cells, categorised.levels))
    propensities = {}
    for arm, cells in enumerate(sums.propensities, len(encoding.arms) - len(sums.propensities)):
        others = np.delete(cells, arm, axis=1).sum(axis=1)
        propensities[encoding.arms[arm]] = Propensities(table.bins(cells[:, arm]), table.bins(others))
    covariates = {name: described[place] for place, name in enumerate(encoding.covariates)}
    return Baseline(list(encoding.arms), covariates, propensities)


@dataclass(frozen=True)
class _Table:
    """Every array of sums here has the three weights on its first axis."""

    sums: BaselineSums
    fewest: int
    fewest_for_a_value: int  # a level's name, or a mean, is a patient's value even where counts are not masked

    def is_small(self, cells: Floats) -> Bools:
        return (cells[ROWS] > 0.5) & (cells[PATIENTS] < self.fewest - 1e-6) & (self.fewest > 1)

    def is_rare(self, cells: Floats) -> Bools:
        return (cells[ROWS] > 0.5) & (cells[PATIENTS] < self.fewest_for_a_value - 1e-6)

    def measurement(self, measured: Measured, moments: Floats) -> Measurement:
        count, squares = moments[ROWS, :, RECORDED], moments[ROWS, :, SECOND]
        with np.errstate(all="ignore"):
            shifts = moments[:, :, FIRST] / moments[:, :, RECORDED]
            within = np.maximum(squares - count * shifts[ROWS] ** 2, 0)
            variances = within / np.maximum(count - 1, 1)
            # In units of the scale, and from the first arm's centre, so that no digits are lost.
            means = shifts + (measured.centres - measured.centres[0]) / measured.scale
            overall = count @ np.nan_to_num(means[ROWS]) / count.sum()
            variance = np.nansum(within + count * (means[ROWS] - overall) ** 2) / max(count.sum() - 1, 1)
            is_dominated = (np.sqrt(moments[ROWS, :, FOURTH]) > _DOMINANT * squares) & (self.fewest > 1)
        withheld = self.is_rare(moments[:, :, RECORDED]) | self.is_small(moments[:, :, UNUSUAL]) | is_dominated

        def spread(mean: float, variance: float) -> Spread | None:
            figures = float(measured.centres[0]) + measured.scale * float(mean), measured.scale * float(variance) ** 0.5
            return Spread(*figures) if np.isfinite(figures).all() else None

        arms = [None if hide else spread(*each) for hide, *each in zip(withheld, means[ROWS], variances, strict=True)]
        total = None if withheld.any() else spread(overall, variance)  # or the other arms would give it away
        return Measurement(total, arms, self._imbalance(means, variances) if all(arms) else None)

    def categories(self, cells: Floats, levels: Sequence[str]) -> list[Category]:
        """`cells` is weights x arms x (each level, any other, missing)."""
        other, sizes = len(levels), cells[ROWS].sum(axis=0)
        held = [at for at, size in enumerate(sizes) if size > 0.5]
        is_small, is_rare = np.asarray(self.is_small(cells).any(axis=0)), self.is_rare(cells.sum(axis=1))
        is_flag = tuple(levels) == _FLAG
        unnamed = [] if is_flag or not levels else [other, *np.flatnonzero(is_rare[:other])]
        joined = [at for at in held if is_small[at] or at in unnamed]
        # The nearest level is joined first, as a choice by size would be a clue. A flag's gaps join its zeros.
        start = 0 if is_flag or not joined else joined[0]
        apart = sorted(set(held) - set(joined), key=lambda at: (abs(at - start), at))

        def exposes(group: list[int]) -> bool:
            return bool(self.is_small(cells[:, :, group].sum(axis=2)).any()) or self._is_telling(cells[:, :, group])

        while apart and exposes(joined):
            joined.append(apart.pop(0))

        def category(group: list[int], total: Span, arms: list[Span], imbalance: Imbalance | None) -> Category:
            named = [at for at in sorted(group) if at < other and (is_flag or not is_rare[at])]
            if not is_flag and len(group) > len(named) and sizes[group].sum() < self.fewest * (len(named) + 1):
                named = []  # a name says that its level has enough patients, which would leave few counts for the rest
            has_other = any(at <= other and at not in named for at in group)
            return Category([levels[at] for at in named], has_other, other + 1 in group, total, arms, imbalance)

        if not apart and is_small.any():
            commonest = max(held, key=lambda at: sizes[at])
            rest = [at for at in held if at != commonest]
            # The rest must be told from it by name, and that none of a large rest is commoner would be a clue.
            if commonest in unnamed or (rest[1:] and sizes[rest].sum() > sizes[commonest]):
                return [category(rest, None, [None] * cells.shape[1], None)]
            return [category(rest, *self._spans(cells[:, :, rest], cells[:, :, commonest]), None)]
        categories = []
        for group in [*([at] for at in sorted(apart)), *([joined] if joined else [])]:
            sums = cells[:, :, group].sum(axis=2)
            with np.errstate(all="ignore"):
                shares = sums / self.sums.sizes
            total, *arms = ((round(rows), round(rows)) for rows in (sums[ROWS].sum(), *sums[ROWS]))
            imbalance = self._imbalance(shares, shares[ROWS] * (1 - shares[ROWS]))
            categories.append(category(group, total, list(arms), imbalance))
        return categories

    def _is_telling(self, joined: Floats) -> bool:
        """Return whether some arm's sum is the least or the most that its cells allow, which fixes the small ones."""
        rows, small = joined[ROWS].sum(axis=1), self.is_small(joined).sum(axis=1)
        large = (joined[ROWS] > 0.5).sum(axis=1) - small
        is_extreme = (rows == small + large * self.fewest) | ((rows == small * (self.fewest - 1)) & (large == 0))
        return bool((is_extreme & (small > 0) & (rows >= self.fewest)).any())

    def _spans(self, others: Floats, commonest: Floats) -> tuple[Span, list[Span]]:
        """Return what may be told of those outside the commonest level, where no joining hides a small cell."""
        rest = others.sum(axis=2)
        counts, few = [round(rows) for rows in rest[ROWS]], (0, self.fewest - 1)
        parts, is_told = Mask(self.fewest).parts(counts), not self.is_small(commonest).any()
        if is_told and sum(counts) < self.fewest:
            return few, [few] * len(counts)
        for part, size, is_small in zip(parts, self.sums.sizes[ROWS], self.is_small(rest), strict=True):
            # A range must not reach where the commonest level would be small, or showing it would rule that end out.
            is_told &= part.small == is_small and not part.blank and (part.exact or size - part.high >= self.fewest)
        if not is_told or self.is_small(rest.sum(axis=1)) or self._is_telling(others):
            return None, [None] * len(counts)
        return (sum(counts), sum(counts)), [(part.low, part.high) for part in parts]

    def _imbalance(self, means: Floats, variances: Floats) -> Imbalance | None:
        sd = float(np.sqrt(max(variances.mean(), 0)))
        gaps = float(np.ptp(means[ROWS])), float(np.ptp(means[WEIGHTED]))
        if sd < 1e-12:
            return Imbalance(0.0, 0.0) if gaps[0] < 1e-12 else None
        can_weight = np.isfinite(gaps[1]) and self.sums.unrestricted.min() > self.fewest - 1e-6
        return Imbalance(gaps[0] / sd, gaps[1] / sd if can_weight else None)

    def bins(self, cells: Floats) -> list[Bin]:
        """Return a histogram in which a bin with too few patients joins the next, or at the end the one before."""
        runs: list[list[int]] = []
        for at in np.flatnonzero(cells[ROWS]).tolist():
            if not runs or not self.is_small(cells[:, runs[-1]].sum(axis=1)):
                runs.append([])
            runs[-1].append(at)
        if len(runs) > 1 and self.is_small(cells[:, runs[-1]].sum(axis=1)):
            runs[-2:] = [runs[-2] + runs[-1]]
        return [Bin(run[0] / BINS, (run[-1] + 1) / BINS, round(cells[ROWS, run].sum())) for run in runs]
