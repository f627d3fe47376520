"""What a pair of models still gets wrong, whether that matters, and what to mend next."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.corrections.screen import Finding, Screen, ScreenSums, View

_NEGLIGIBLE = 0.25  # standard errors of bias
_LARGE = 0.02  # a share of the residual variance that is worth removing, whether or not it shows a bias
_PREFER_FEWER = 2.0  # a view of one more covariate has coarser cells, so it must show this many times as much


@dataclass(frozen=True)
class Remainder:
    findings: Sequence[Finding]
    within: Mapping[View, Floats]  # for each table that was fitted and each mean: the bias within its cells
    noise: Floats  # for each mean, the standard deviation of its residuals
    rows: int
    repeats: float
    caution: float

    @staticmethod
    def of(screen: Screen, sums: ScreenSums, within: Mapping[View, Floats], rows: int, caution: float) -> Remainder:
        of_means = np.split(sums.squares[1:], 2)[0]
        noise = np.sqrt(np.maximum(of_means / max(sums.squares[0], 1), 1e-300))
        return Remainder(screen.findings(sums), within, noise, rows, screen.repeats, caution)

    @property
    def _seen(self) -> Finding:
        """Views overlap, so the one with the most bias speaks for all."""
        return max(self.findings, key=lambda finding: self._in_standard_errors(finding.sure[2]))

    @property
    def _by_mean(self) -> Floats:
        return sum(self.within.values(), self._seen.sure[2])

    @property
    def bias(self) -> float:
        """Of the difference between the two means that have the most."""
        return float(np.sort(np.abs(self._by_mean))[-2:].sum())

    @property
    def standard_errors(self) -> float:
        """`bias`, over the standard error that the residuals give such a difference, were the rows independent."""
        return self._in_standard_errors(self._by_mean)

    @property
    def where(self) -> View:
        biases = [(self._seen.view, self._seen.sure[2]), *self.within.items()]
        return max(biases, key=lambda each: self._in_standard_errors(each[1]))[0]

    def _in_standard_errors(self, bias: Floats) -> float:
        return float(np.sort(np.abs(bias) / self.noise)[-2:].sum() * math.sqrt(self.rows / 2))

    def harms(self) -> dict[View, float]:
        """In standard errors, for each view where that is not negligible."""
        harms = {finding.view: self._harm(finding.view, finding.sure) for finding in self.findings}
        return {view: harm for view, harm in harms.items() if harm > _NEGLIGIBLE}

    def _harm(self, view: View, sizes: Floats) -> float:
        """A bias that cancels over all rows may not within a rule's leaves, so the errors' sizes count too."""
        of_means, of_chances = np.maximum(sizes[:2], 0)
        seen = max(
            self._in_standard_errors(sizes[2]),
            self.caution * self._in_standard_errors(np.sqrt(of_means * of_chances) * self.noise),
            self.caution * _NEGLIGIBLE * max(of_means.max(), of_chances.max()) / _LARGE,
        )
        return round(float(seen) + self._in_standard_errors(self.within.get(view, 0 * self.noise)), 6)

    def next_view(self, spent: Collection[View]) -> View | None:
        """The most harmful, or a part of it that shows much the same, and can have finer cells."""
        harms = {view: harm for view, harm in self.harms().items() if view not in spent}
        if not harms:
            return None
        worst = max(harms, key=harms.__getitem__)
        parts = {each.view: self._harm(each.view, each.sizes) for each in self.findings if set(each.view) < set(worst)}
        rivals = {view: harm for view, harm in parts.items() if harm > _NEGLIGIBLE and view not in spent}
        rivals[worst] = harms[worst]
        return max(rivals, key=lambda view: rivals[view] / _PREFER_FEWER ** max(len(view), 1))
