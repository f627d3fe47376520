"""How a scored table holds its rows' scores: as flat columns of doubles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coda_spark.arrays import Bools, Floats
from coda_spark.inference.scores import Scores

LOT, _CLIPPED = "lot", "clipped"


@dataclass(frozen=True)
class ScoreColumns:
    arms: int
    intermediates: int
    width: int  # controls for each source
    sources: tuple[int, ...]  # whose controls are read

    @property
    def controls(self) -> int:
        return self.width * len(self.sources)

    @property
    def names(self) -> list[str]:
        evidence = [name for source in self.sources for name in self._evidence(source)]
        return [LOT, _CLIPPED, *self._by_arm("w"), *self._scores, *self._by_arm("mu"), *evidence]

    def only(self, sources: Sequence[int]) -> ScoreColumns:
        return replace(self, sources=tuple(sources))

    def write(self, scores: Scores, lot: Floats) -> dict[str, Floats]:
        by_arm = np.concatenate([scores.outcome[:, :, None], *scores.controls], axis=2)
        arrays = [lot, scores.clipped @ 2.0 ** np.arange(self.arms), scores.weights, by_arm, scores.fitted]
        flat = np.hstack([each.reshape(len(lot), -1) for each in (*arrays, *scores.evidence)])
        return dict(zip(self.names, flat.T, strict=True))

    def scores(self, batch: pd.DataFrame) -> Floats:
        """Rows x arms x (v, then the controls z)."""
        return batch[self._scores].to_numpy(float).reshape(len(batch), self.arms, 1 + self.controls)

    def fitted(self, batch: pd.DataFrame) -> Floats:
        return batch[self._by_arm("mu")].to_numpy(float)

    def weights(self, batch: pd.DataFrame) -> Floats:
        return batch[self._by_arm("w")].to_numpy(float)

    def evidence(self, batch: pd.DataFrame, source: int) -> Floats:
        return batch[self._evidence(source)].to_numpy(float).reshape(len(batch), 3, self.intermediates)

    def clipped(self, batch: pd.DataFrame) -> Bools:
        return (batch[_CLIPPED].to_numpy(np.int64)[:, None] >> np.arange(self.arms)) % 2 == 1

    @property
    def _scores(self) -> list[str]:
        kinds = ["v", *(f"z{source}_{place}" for source in self.sources for place in range(self.width))]
        return [f"{kind}_{arm}" for arm in range(self.arms) for kind in kinds]

    def _by_arm(self, kind: str) -> list[str]:
        return [f"{kind}_{arm}" for arm in range(self.arms)]

    def _evidence(self, source: int) -> list[str]:
        return [f"e{source}_{place}" for place in range(3 * self.intermediates)]
