"""The rules that a fit may choose from, and which search finds the best of them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.cells import Label
from coda_spark.data.samples import Sample
from coda_spark.data.survey import Survey
from coda_spark.errors import InputError
from coda_spark.fitting.rewards import Adjustment
from coda_spark.rules.basis import Term, choose_terms, term_values
from coda_spark.rules.features import Feature, differs
from coda_spark.rules.linear import MAX_COEFFICIENTS, LinearRule
from coda_spark.rules.nodes import Node
from coda_spark.rules.rule import Rule
from coda_spark.rules.spelling import digest
from coda_spark.rules.tree import TreeRule
from coda_spark.search.axes import Scale
from coda_spark.search.cost import refuse_slow_search
from coda_spark.search.histograms import Histograms, choose_bins
from coda_spark.search.rows import search_rows
from coda_spark.search.sums import search_sums
from coda_spark.settings import Settings

T = TypeVar("T")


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
            seen = frozenset(map(digest, found.profiles[0].labels[inner].levels))
            tested = 1 if len(levels) <= 2 else max(1, len(found.profiles[0].labels[inner].levels))
            pairs += [(Feature(name, kind, (levels[code],), seen=seen), (inner, float(code))) for code in range(tested)]
        return Features(*zip(*pairs, strict=True))

    def read(self, batch: pd.DataFrame) -> Floats:
        columns = ((batch[inner].to_numpy(float), zero) for inner, zero in self.encoded)
        return np.array([column if zero is None else differs(column, zero) for column, zero in columns]).T


@dataclass(frozen=True)
class Space:
    settings: Settings
    arms: tuple[Label, ...]
    features: Features
    bins: Sequence[Scale] = ()  # for a tree, unless every search is on rows
    terms: tuple[Term, ...] = ()  # for a linear rule

    @staticmethod
    def of(found: Survey, samples: Sequence[Sample]) -> Space:
        """Refuses a search that cannot finish, before any model is trained."""
        space = Space(found.settings, found.labels, Features.of(found))
        searched, covariates = space.searched(samples), found.encoding.layout.covariates
        held = [space.features.read(pd.DataFrame(each.training.x, columns=covariates)) for each in searched]
        if found.settings.rule == "linear":
            return replace(space, terms=space._terms(held[0]))
        return replace(space, bins=space._bins(searched, held))

    def _terms(self, primary: Floats) -> tuple[Term, ...]:
        terms = choose_terms(self.settings.basis, self.features.named, primary)
        if (count := len(terms) * (len(self.arms) - 1)) > MAX_COEFFICIENTS:
            raise InputError(
                f"A linear rule with the basis {self.settings.basis!r} would have {count:,} coefficients, and the "
                f"limit is {MAX_COEFFICIENTS}. Choose a smaller basis, or list fewer columns in rule_covariates."
            )
        return terms

    def _bins(self, searched: Sequence[Sample], held: Sequence[Floats]) -> Sequence[Scale]:
        settings, encoded, arms = self.settings, self.features.encoded, len(self.arms)
        gaps = [any(each.profile.missing(inner) for each in searched) for inner, _ in encoded]
        whole = all(each.complete for each in searched)
        if searched[0].complete:
            rows = np.vstack(held if whole else held[:1])
            scales = [
                Scale(np.unique(column[~np.isnan(column)]), gap) for column, gap in zip(rows.T, gaps, strict=True)
            ]
            refuse_slow_search(scales, len(rows), arms, settings.depth, self._searches(whole and len(searched) > 1))
        if whole:
            return ()
        numbers = searched[0].profile.numbers
        known = [{0.0, 1.0} if zero is not None else numbers[inner].values for inner, zero in encoded]
        levels = [None if values is None else np.array(sorted(values), float) for values in known]
        return choose_bins(held[0], levels, gaps, arms, settings.depth)

    def _searches(self, calibrated: bool) -> float:
        """About how many searches of all rows a fit amounts to: the honest stages add two, and calibration repeats."""
        return (3 if self.settings.honest else 1) * (min(3, 0.5 + self.settings.max_iterations) if calibrated else 1)

    @property
    def no_adjustment(self) -> Adjustment:
        return Adjustment(np.zeros(0), np.zeros(len(self.arms)))

    def searched(self, samples: Sequence[T]) -> Sequence[T]:
        """The paper's tree search sees primary rows alone. Its Step 2* for linear rules sees all."""
        return samples[:1] if self.settings.paper and self.settings.rule == "tree" else samples

    def on_histograms(self, complete: Iterable[bool]) -> bool:
        return self.settings.rule == "tree" and not all(complete)

    def best(
        self, features: Floats, loss: Ints, primary: Bools, min_leaf: int, rival: Rule | None, *, binned: bool
    ) -> Rule:
        """The rule with the least loss on these rows. Only `primary` ones count towards `min_leaf`."""
        settings, weight = self.settings, primary.astype(np.int64)
        if settings.rule == "linear":
            return self._best_linear(features, loss, primary, rival)
        if binned:
            terms = np.vstack([loss, weight])
            sums = Histograms.empty(self.bins, len(terms), settings.depth).add(self.bins, features, terms)
            return self.tree(search_sums(self.bins, sums, settings.depth, min_leaf))
        return self.tree(search_rows(features, loss, weight, settings.depth, min_leaf, rounded=not settings.paper))

    def tree(self, root: Node) -> Rule:
        return TreeRule(self.settings.treatment, self.arms, self.features.named, root)

    def _best_linear(self, features: Floats, loss: Ints, primary: Bools, rival: Rule | None) -> Rule:
        from coda_spark.search.linear import search_linear

        named, earlier = self.features.named, np.array(rival._coefficients) if isinstance(rival, LinearRule) else None
        terms = np.column_stack([term_values(term, named, features) for term in self.terms])
        found = search_linear(terms, loss, primary, earlier, self.settings.seed)
        return LinearRule(self.settings.treatment, self.arms, named, self.terms, tuple(map(tuple, found.tolist())))
