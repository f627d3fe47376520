"""Covariates as the complete numeric matrix that learners need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Floats


@dataclass(frozen=True)
class Design:
    """Numbers as they are, with the median for missing ones; 0 or 1 for each level of text; then flags for missing."""

    values: tuple[tuple[int, float], ...]  # (covariate, what fills its gaps)
    flags: tuple[tuple[int, float], ...]  # (covariate, the level it flags or NaN)

    @staticmethod
    def of(x: Floats, is_text: Sequence[bool]) -> Design:
        """Columns that are constant in `x`, or that repeat an earlier one, are left out."""
        seen: set[int] = set()

        def is_new(column: Floats) -> bool:
            fingerprint = hash(column.astype(float).tobytes())
            fresh = column.min() < column.max() and fingerprint not in seen
            seen.add(fingerprint)
            return bool(fresh)

        values, levels, gaps = [], [], []
        for place, (column, text) in enumerate(zip(x.T, is_text, strict=True)):
            missing = np.isnan(column)
            if missing.all():
                continue
            if text:
                held = np.unique(column[~missing])
                flagged = held[1:] if len(held) <= 2 else held
                levels += [(place, float(level)) for level in flagged if is_new(column == level)]
            elif is_new(np.where(missing, median := float(np.median(column[~missing])), column)):
                values.append((place, median))
            if is_new(missing):
                gaps.append((place, np.nan))
        return Design(tuple(values), (*levels, *gaps))

    def origins(self, names: Sequence[str]) -> list[tuple[str, bool, bool]]:
        """For each column: its covariate's name, whether it is a flag, and whether for missing values."""
        flags = [(names[place], True, bool(np.isnan(level))) for place, level in self.flags]
        return [(names[place], False, False) for place, _ in self.values] + flags

    def matrix(self, x: Floats) -> Floats:
        matrix = np.zeros((len(x), max(1, len(self.values) + len(self.flags))), order="F")
        for target, (place, _) in enumerate(self.values):
            matrix[:, target] = x[:, place]
        if np.isnan(matrix.max(initial=0)):
            matrix = np.where(np.isnan(matrix), [fill for _, fill in self.values] + [0] * len(self.flags), matrix)
        for target, (place, level) in enumerate(self.flags, len(self.values)):
            matrix[:, target] = np.isnan(x[:, place]) if np.isnan(level) else x[:, place] == level
        return matrix
