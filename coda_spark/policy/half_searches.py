"""The search, repeated on random halves of the patients. That shows how firm the rule is, and how optimistic."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.data.rows import lot_of
from coda_spark.estimation.scored_rows import Scored
from coda_spark.policy.blended_scores import Blend
from coda_spark.policy.effect_rows import EffectRows
from coda_spark.policy.effect_search import RESAMPLE_SECONDS, EffectSearch, affordable_rows
from coda_spark.policy.effects.auxiliary_models import AuxiliaryEffectModel
from coda_spark.policy.effects.residualised import Residualised
from coda_spark.policy.halves import THOROUGH, cell_of, halves_of, in_half
from coda_spark.policy.learned import Learned
from coda_spark.policy.learners.base import PolicyLearner
from coda_spark.policy.rewards import UNCALIBRATED, SearchRows, reward_scale
from coda_spark.rules.rule import Rule

# How many halves measure the optimism: if all give the rule again, if all must split, and if only some may.
_SETTLED, _ALWAYS_SPLIT, _MAY_SPLIT = 8, 16, 32
_FEW_ROWS = 30_000
_ALIKE, _ALIKE_IN_A_LEAF = 0.9, 0.8  # the share of patients who keep their arm; a firm rule needs less


class HalfSamples(NamedTuple):
    """What was learned from each of `halves_of(seed)` in turn."""

    learned: Sequence[Learned]
    for_optimism: int  # how many of the first measure it
    share: float = 1.0  # of the driver's rows, that the halves were drawn from


def search_halves(
    learner: PolicyLearner, scored: Sequence[Scored], effects: EffectRows | None, final: Learned, *, honest: bool
) -> HalfSamples:
    """Returns the searches that the firmness and any honest value need. Each is on the same rewards as `final`."""
    settings, features = learner.settings, scored[0].held.features

    def comes_back(other: Learned) -> bool:
        return _is_alike(final.rule, other.rule, features[:_FEW_ROWS])

    def enough(searches: Iterator[Learned], most: int) -> HalfSamples:
        personalises = len(np.unique(final.rule._arm(features))) > 1
        needed = 0 if not honest else min(_SETTLED, most) if personalises else THOROUGH
        learned = list(islice(searches, needed))
        if personalises and honest and not all(map(comes_back, learned)):
            needed = most
        return HalfSamples([*learned, *islice(searches, max(needed, settings.resamples) - len(learned))], needed)

    if not (honest or settings.resamples):
        return HalfSamples([], 0)
    # On scores, or under a cap, a search splits on any noise. A screen of all rows would then flatter a rule even on
    # the half that it was not shown, so only the halves with a screen of their own can serve.
    if_always_split = THOROUGH if learner.screened else _ALWAYS_SPLIT
    if effects is None or final.residualised is None:
        return enough(_on_scores(learner, scored, effects, final, honest), if_always_split)

    search = _OnEffects.of(learner, scored[0], effects, final, honest)
    # The driver's rows are a sample already. A rule that comes back from a few of them would come back from all.
    if not scored[0].dataset.complete and (rows := len(final.residualised)) > _FEW_ROWS:
        learned, needed = [], max(_SETTLED * honest, settings.resamples)
        for each in islice(search.halves(np.arange(_FEW_ROWS)), needed):
            if not comes_back(each):
                break
            learned.append(each)
        else:
            return HalfSamples(learned, _SETTLED * honest, _FEW_ROWS / rows)
    return enough(search.halves(None), if_always_split if learner.caps.min() < 1 else _MAY_SPLIT)


def _is_alike(rule: Rule, other: Rule, features: Floats) -> bool:
    leaf, kept = rule._leaf(features), rule._arm(features) == other._arm(features)
    return bool(kept.mean() >= _ALIKE and (np.bincount(leaf, kept) >= _ALIKE_IN_A_LEAF * np.bincount(leaf)).all())


@dataclass(frozen=True)
class _OnEffects:
    learner: PolicyLearner
    outcome: Residualised  # less any control variates
    alone: Residualised  # with them left in
    source_models: Callable[[int, Ints], Sequence[AuxiliaryEffectModel]]  # for a half, by its turn and its cells
    primary_rows: int
    most_rows: int  # that are searched
    honest: bool

    @staticmethod
    def of(learner: PolicyLearner, primary: Scored, rows: EffectRows, final: Learned, honest: bool) -> "_OnEffects":
        assert final.residualised is not None
        first = list(islice(halves_of(learner.settings.seed), THOROUGH))

        @cache
        def of_intermediates(turn: int) -> Sequence[AuxiliaryEffectModel]:
            return rows.half(turn, first[turn]).intermediate_models

        def models(turn: int, cells: Ints) -> Sequence[AuxiliaryEffectModel]:
            """Models of the intermediates take turns, to save time. The outcomes' optimism needs the very cells."""
            of_outcome = replace(rows, sources={}).half(turn, cells).outcome_models if rows.outcome_models else ()
            return [*of_intermediates(turn % THOROUGH), *of_outcome]

        most_rows = affordable_rows(learner, learner.from_candidates(final.residualised.features), RESAMPLE_SECONDS)
        return _OnEffects(learner, final.residualised, rows.outcome, models, primary.dataset.rows, most_rows, honest)

    def halves(self, among: Ints | None) -> Iterator[Learned]:
        """Yields what each half of these rows, or of all, gives."""
        outcome, alone = (each if among is None else each[among] for each in (self.outcome, self.alone))
        cell = cell_of(lot_of(outcome.unit))
        for turn, cells in enumerate(halves_of(self.learner.settings.seed)):
            search = EffectSearch(self.learner.on_half(turn), len(outcome), self.primary_rows, self.most_rows)
            inside, models = np.isin(cell, cells), self.source_models(turn, cells)
            if self.honest and turn < THOROUGH:
                quieter = None if self.outcome is self.alone else outcome[inside]
                yield replace(search.learn(alone[inside], quieter, models), residualised=None)  # too large to keep
            else:
                rule = search.rule_for(outcome[inside], models)
                yield Learned(rule, rule)


def _on_scores(
    learner: PolicyLearner, scored: Sequence[Scored], effects: EffectRows | None, final: Learned, honest: bool
) -> Iterator[Learned]:
    """Yields the rules at the fit's own beta. Scores are too noisy to spare a row, so the features are coarsened."""
    primary, held = scored[0].dataset, [scored[0].held.only([0])]
    if borrows := final.adjustment.beta.any():
        held = [each.held.only(each.columns.places) for each in learner.searched(scored)]
    coarsened, restored = learner.coarsening(final.rule, held[0].features)
    exact, held = held[0], [replace(rows, features=coarsened(rows.features)) for rows in held]
    lending = effects.as_searched(learner) if effects and final.outcome_shares else None
    min_leaf = max(round(learner.settings.min_leaf * len(held[0]) / primary.rows / 2), 1)
    scale = reward_scale(primary) * learner.settings.sign
    for turn, cells in enumerate(halves_of(learner.settings.seed)):
        own, half = learner.on_half(turn), [rows[in_half(rows, cells)] for rows in held]
        ours = half[0]
        if blend := lending and Blend.of(learner, lending.half(turn, cells), primary.rows / 2):
            ours = replace(blend(exact[in_half(exact, cells)]), features=ours.features)
        rows = SearchRows.of_scores([ours, *half[1:]], final.adjustment, scale, min_leaf)
        unconstrained = own.search(rows)
        rule = baseline = own.constrain(unconstrained, rows)
        is_thorough = honest and turn < THOROUGH
        if is_thorough and (borrows or blend):
            baseline = own.best(SearchRows.of_scores([half[0].only([0])], UNCALIBRATED, scale, min_leaf))
        others = [each.constrain(unconstrained, rows) for each in own.at_other_caps()] if is_thorough else []
        yield Learned(restored(baseline), restored(rule), at_other_caps=list(map(restored, others)))
