"""Who responds: the test for no variation in the effect, its covariates, and the gain from ranking patients.

Arms are compared in pairs. Each covariate's own tests need only sums over its cells, which the scoring pass takes from
all rows if the driver lacks some. The joint tests and the ranking use the driver's rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.encoding import Encoding
from coda_spark.data.limits import fewest_shown
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.estimation.doubly_robust import Scorer, Scores
from coda_spark.estimation.intervals import wald
from coda_spark.policy.heterogeneity.baseline import with_closer_baseline
from coda_spark.policy.heterogeneity.cells import Cells, Levels, Ranges
from coda_spark.policy.heterogeneity.contrast import CellSums, Contrast, Null
from coda_spark.policy.heterogeneity.groups import effects_in, shape_of, shown_groups
from coda_spark.policy.heterogeneity.p_values import Tests, holm
from coda_spark.policy.heterogeneity.products import lines_of
from coda_spark.policy.heterogeneity.rate import SHARES
from coda_spark.policy.heterogeneity.score_tests import Evidence, tested
from coda_spark.policy.heterogeneity.targeting import sequential_rates
from coda_spark.schemas.estimates import Value
from coda_spark.schemas.heterogeneity import Heterogeneity, Modifier, Targeting
from coda_spark.schemas.settings import Settings

_ALL_PAIRS_UP_TO = 4  # arms. With more, each is compared with the commonest
_PILOT_ROWS = 10_000
_LEVEL_LINES = 600  # in all categories together
_MOST_VALUES = 25_000_000  # rows times lines, on the driver
_RANKED_FROM = 50  # patients
_TIED = 1e-4  # of the outcome's standard deviation: predictions may differ by rounding from one batch to another

Totals = list[list[CellSums]]  # for each pair of arms, and each of `Plan.cells`


@dataclass(frozen=True)
class Plan:
    """What is to be tested. Calling it sums a scored batch of the primary."""

    places: Sequence[int]  # of the covariates that vary
    cells: Sequence[Cells]  # of each of those, and then of the prognosis if it has any
    nulls: Sequence[Null]
    arm_share: Floats
    centre: float  # of the outcome
    scale: float

    @staticmethod
    def of(
        primary: Dataset, eligibility: Eligibility, scores: Scores, scorer: Scorer, settings: Settings
    ) -> Plan | None:
        """Return the plan, from the scores of some of the driver's rows, or None if nothing could show variation."""
        nuisances, scale = scorer.nuisances, float(primary.training.y.std())
        by_place = _cells_of(primary.training, primary.encoding, _fewest(settings))
        pairs = _pairs_of(_on_driver(primary), eligibility, _fewest(settings))
        if not (by_place and pairs and np.ptp(primary.training.y) and scale):
            return None
        cells = list(by_place.values())
        # A model that has seen a row's outcome may not say where to look.
        if settings.folds > 1 and (prognosis := Ranges.of(scores.fitted @ nuisances.arm_share / scale, None, _TIED)):
            cells.append(prognosis)
        return Plan(list(by_place), cells, pairs, nuisances.arm_share, nuisances.outcome_centre, scale)

    def __call__(self, rows: Rows, scores: Scores, units: Ints | None, permitted: Ints | None) -> Totals:
        allowed = _allowed(permitted, scores.fitted.shape)
        return self.totals(
            self.contrasts(self.nulls, rows, allowed, scores, units is not None), self.cell(rows, scores)
        )

    def contrasts(
        self, nulls: Sequence[Null], rows: Rows, allowed: Bools, scores: Scores, clustered: bool
    ) -> list[Contrast]:
        y = rows.y - self.centre
        return [Contrast.of(null, rows, allowed, y, scores, self.scale, clustered=clustered) for null in nulls]

    def cell(self, rows: Rows, scores: Scores) -> list[Ints]:
        columns = [*(rows.x[:, place] for place in self.places), scores.fitted @ self.arm_share / self.scale]
        return [cells(column) for cells, column in zip(self.cells, columns, strict=False)]

    def totals(self, contrasts: Sequence[Contrast], cell: Sequence[Ints]) -> Totals:
        sizes = list(map(len, self.cells))
        return [list(map(contrast.cell_sums, cell, sizes)) for contrast in contrasts]


def plan_for_pass(primary: Dataset, scorer: Scorer, eligibility: Eligibility, settings: Settings) -> Plan | None:
    """Return what the scoring pass is to sum, or None if the driver can do without it."""
    if primary.complete and len(_on_driver(primary)) == primary.rows:
        return None
    pilot = primary.training[:_PILOT_ROWS]
    scores = _scored(pilot, scorer)
    if not np.isfinite(scores.outcome).all() or not (plan := Plan.of(primary, eligibility, scores, scorer, settings)):
        return None
    # The sums are taken about a first estimate of the effect, whose error centring removes.
    contrasts = plan.contrasts(plan.nulls, pilot, _allowed_in(pilot, eligibility), scores, primary.clustered)
    return replace(plan, nulls=[each.null for each in contrasts])


def heterogeneity_in(
    primary: Dataset, scorer: Scorer, eligibility: Eligibility, settings: Settings, summed: tuple[Plan, Totals] | None
) -> Heterogeneity | None:
    """Return who responds. `summed` is any plan that the scoring pass was given, with its totals."""
    rows = _on_driver(primary)
    scores = _scored(rows, scorer)
    if not (plan := summed[0] if summed else Plan.of(primary, eligibility, scores, scorer, settings)):
        return None
    cell, allowed = plan.cell(rows, scores), _allowed_in(rows, eligibility)
    if not settings.learners.knows_propensity:
        scores = with_closer_baseline(rows, rows.y - plan.centre, scores, plan.scale, plan.cells, cell)
    pairs = [Null(each.arm, each.versus) for each in plan.nulls]
    contrasts = plan.contrasts(pairs, rows, allowed, scores, primary.clustered)
    nulls = plan.nulls if summed else [each.null for each in contrasts]
    totals, count = summed[1] if summed else plan.totals(contrasts, cell), len(plan.places)
    lines = lines_of(plan.cells[:count], cell)
    by_pair = [
        tested(each, plan.cells, sums, cell, lines, sums_have_more_rows=bool(summed))
        for each, sums in zip(contrasts, totals, strict=True)
    ]
    p = Tests.alike(*(p for p, _ in by_pair)).simes()

    evidence = [[found[at] for _, found in by_pair] for at in range(len(plan.cells))]
    own = np.array([Tests.alike(*(each.p for each in found)).simes() for found in evidence])
    adjusted = np.maximum(holm(own), p)
    arms, names = primary.encoding.arms, [primary.encoding.covariates[place] for place in plan.places]
    one_each = one_row_each(rows.unit) if primary.clustered else slice(None)
    on_arms = [[np.flatnonzero(side[one_each]) for side in _sides(each, rows, allowed)] for each in pairs]

    def modifier(at: int) -> Modifier:
        pair = int(np.argmin([each.p for each in evidence[at]]))
        found: Evidence = evidence[at][pair]
        null, cells, sums = nulls[pair], plan.cells[at], totals[pair][at]
        patients = np.array([np.bincount(cell[at][one_each][side], minlength=len(cells)) for side in on_arms[pair]])
        groups = shown_groups(cells, sums, patients, _fewest(settings), by_gaps=found.by_gaps)
        effects = effects_in(groups, sums, null.effect, plan.scale, settings.alpha)
        partners = [names[each] for each in found.partners]
        is_ranked = isinstance(cells, Ranges) and "missing" not in effects
        shape = shape_of(effects) if is_ranked and effects else "differs"
        return Modifier(
            float(own[at]), float(adjusted[at]), arms[null.arm], arms[null.versus], shape, partners, is_ranked, effects
        )

    modifiers = {names[at]: modifier(at) for at in sorted(range(count), key=lambda at: (own[at], names[at]))}
    untested = Modifier(1.0, 1.0, arms[nulls[0].arm], arms[nulls[0].versus], "differs", [], False, {})
    return Heterogeneity(
        p,
        modifiers | {name: untested for name in primary.encoding.covariates if name not in modifiers},
        modifier(count) if len(plan.cells) > count else None,
        _targeting(primary, plan, rows, scores, cell, allowed, settings),
        len(rows) if len(rows) < primary.rows else None,
    )


def _targeting(
    primary: Dataset, plan: Plan, rows: Rows, scores: Scores, cell: Sequence[Ints], allowed: Bools, settings: Settings
) -> Targeting | None:
    fewest = _fewest(settings)
    reference, *others = sorted({arm for null in plan.nulls for arm in null[:2]})
    others = [arm for arm in others if _can_compare(Null(arm, reference), rows, allowed, fewest)]
    counted = allowed[:, reference] & allowed[:, others].any(axis=1)
    if (patients := rows.patients(counted)) < _RANKED_FROM:
        return None
    contrasts = plan.contrasts([Null(arm, reference) for arm in others], rows, allowed, scores, primary.clustered)
    benefits = settings.sign * (scores.outcome - scores.outcome[:, [reference]]) / plan.scale
    benefits[~(allowed & counted[:, None])] = np.nan
    found = sequential_rates(rows, benefits, contrasts, plan.cells, cell, settings.sign, settings.seed)
    pairs = zip((plan.scale * found[0]).tolist(), (plan.scale * np.sqrt(found[1])).tolist(), strict=True)
    autoc, qini, *toc = (Value(estimate, se, *wald(estimate, se, settings.alpha)) for estimate, se in pairs)
    shares = SHARES.tolist() if patients * SHARES[0] >= fewest else []
    return Targeting(primary.encoding.arms[reference], autoc, qini, shares, toc[: len(shares)])


def _on_driver(primary: Dataset) -> Rows:
    """The rows are in the order of their hashes, so the first are a random sample."""
    return primary.training[: _MOST_VALUES // len(primary.encoding.covariates)]


def _scored(rows: Rows, scorer: Scorer) -> Scores:
    return replace(scorer, nuisances=replace(scorer.nuisances, sources=()))(rows, None)


def _allowed(permitted: Ints | None, shape: tuple[int, ...]) -> Bools:
    """Return rows x arms: whether the patient may get it. If not, only a model speaks of its effect for them."""
    return np.ones(shape, bool) if permitted is None else permitted == np.arange(shape[1])


def _allowed_in(rows: Rows, eligibility: Eligibility) -> Bools:
    return _allowed(eligibility.permitted(rows.x), (len(rows), len(eligibility.encoding.arms)))


def _sides(pair: Null, rows: Rows, allowed: Bools) -> list[Bools]:
    compared = pair.compared(rows, allowed)
    return [compared & (rows.arm == arm) for arm in (pair.arm, pair.versus)]


def _can_compare(pair: Null, rows: Rows, allowed: Bools, fewest: int) -> bool:
    return all(rows.patients(side) >= fewest for side in _sides(pair, rows, allowed))


def _cells_of(rows: Rows, encoding: Encoding, fewest: int) -> dict[int, Cells]:
    """Return the cells of each covariate that sets enough patients apart from the rest."""
    most_lines = int(np.clip(_LEVEL_LINES // max(len(encoding.levels), 1), 1, 6))

    def cells(inner: str, column: Floats) -> Cells | None:
        labels = encoding.value_labels(inner)
        if labels is not None and len(order := encoding.orders.get(inner, ())) > 2:
            ranges = Ranges.of(
                column, np.array([order.index(each) if each in order else np.nan for each in labels.values()])
            )
        else:
            ranges = Ranges.of(column) if labels is None else None
        return ranges or Levels.of(column, labels or {}, most_lines)

    def varies(cell: Ints) -> bool:
        apart = rows.unit[cell != np.bincount(cell).argmax()]
        return int(np.count_nonzero(np.diff(apart, prepend=-1))) >= fewest  # a patient's rows are together

    found = map(cells, encoding.layout.covariates, rows.x.T)
    return {place: each for place, each in enumerate(found) if each and varies(each(rows.x[:, place]))}


def _fewest(settings: Settings) -> int:
    return fewest_shown(settings.mask_below)


def _pairs_of(rows: Rows, eligibility: Eligibility, fewest: int) -> list[Null]:
    arms, allowed = len(eligibility.encoding.arms), _allowed_in(rows, eligibility)
    patients = {arm: count for arm in range(arms) if (count := rows.patients(rows.arm == arm)) >= fewest}
    commonest = max(patients, key=patients.__getitem__, default=0)
    pairs = (pair for pair in combinations(patients, 2) if len(patients) <= _ALL_PAIRS_UP_TO or commonest in pair)
    nulls = (Null(later, earlier) for earlier, later in pairs)
    return [each for each in nulls if _can_compare(each, rows, allowed, fewest)]
