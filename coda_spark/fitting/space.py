"""The trees that a fit may choose from: their features, and whether they are searched on rows or on histograms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats
from coda_spark.data.study import Sample, Survey
from coda_spark.errors import InputError
from coda_spark.fitting.valuing import Assignment
from coda_spark.rules.features import Feature, differs
from coda_spark.rules.nodes import Node, leaf_arms, leaf_of
from coda_spark.rules.text import leaf_descriptions
from coda_spark.search.axes import Scale
from coda_spark.search.cost import refuse_slow_search
from coda_spark.search.histograms import choose_bins


@dataclass(frozen=True)
class Features:
    """The rule's features, read from encoded covariates just as `Feature.read` reads them from a user's columns."""

    named: tuple[Feature, ...]
    encoded: tuple[tuple[str, float | None], ...]  # the inner column, and the code that counts as 0

    @staticmethod
    def of(found: Survey) -> Features:
        layout, pairs = found.encoding.layout, []
        for inner in layout.covariates:
            name, kind = layout.names[inner], layout.kinds[inner]
            if name not in found.settings.rule_covariates:
                continue
            if kind != "text":
                pairs.append((Feature(name, kind), (inner, 0.0 if kind == "boolean" else None)))
                continue
            levels = found.encoding.levels[inner] or ("",)
            tested = 1 if len(levels) <= 2 else max(1, len(found.profiles[0].labels[inner].levels))
            pairs += [(Feature(name, kind, levels[code]), (inner, float(code))) for code in range(tested)]
        return Features(*zip(*pairs, strict=True))

    def read(self, batch: pd.DataFrame) -> Floats:
        columns = ((batch[inner].to_numpy(float), zero) for inner, zero in self.encoded)
        return np.array([column if zero is None else differs(column, zero) for column, zero in columns]).T

    def assignment(self, tree: Node) -> Assignment:
        return Assignment(
            lambda batch: leaf_of(tree, self.read(batch)), tuple(leaf_arms(tree)), leaf_descriptions(tree, self.named)
        )


@dataclass(frozen=True)
class Space:
    features: Features
    bins: Sequence[Scale]  # empty where every search is on rows

    @staticmethod
    def of(found: Survey, samples: Sequence[Sample]) -> Space:
        """Refuses a search that cannot finish, before any model is trained."""
        settings, features, arms = found.settings, Features.of(found), len(found.labels)
        searched = samples[:1] if settings.preset == "paper" else samples
        frames = [pd.DataFrame(each.training.x, columns=found.encoding.layout.covariates) for each in searched]
        gaps = [any(each.profile.missing(inner) for each in searched) for inner, _ in features.encoded]
        whole = all(each.complete for each in searched)
        if samples[0].complete:
            held = features.read(pd.concat(frames if whole else frames[:1]))
            scales = [
                Scale(np.unique(column[~np.isnan(column)]), gap) for column, gap in zip(held.T, gaps, strict=True)
            ]
            refuse_slow_search(scales, len(held), arms, settings.depth)
        if whole:
            return Space(features, ())
        if settings.depth > 2:
            needed = max(searched[0].rows, sum(each.rows for each in searched[1:]))
            raise InputError(
                f"A search at depth 3 needs the rows on the driver, and {needed:,} is above row_limit "
                f"({settings.row_limit:,}). Set depth to 2, or raise row_limit."
            )
        numbers = samples[0].profile.numbers
        known = [{0.0, 1.0} if zero is not None else numbers[inner].values for inner, zero in features.encoded]
        levels = [None if values is None else np.array(sorted(values), float) for values in known]
        return Space(features, choose_bins(features.read(frames[0]), levels, gaps, arms))
