"""The parts of the test and of RATE, against slow references."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from coda_spark.policy.heterogeneity import p_values
from coda_spark.policy.heterogeneity.cells import Ranges
from coda_spark.policy.heterogeneity.contrast import Contrast, Null
from coda_spark.policy.heterogeneity.priorities import BLOCKS, Orders, effects_by_model
from coda_spark.policy.heterogeneity.rate import SHARES, rank_groups, rates


def by_definition(benefit, group, mass):
    """AUTOC, Qini and the TOC, from the benefit at each of many ranks. Tied rows have their mean."""
    sizes = np.bincount(group, mass)
    means = np.bincount(group, mass * benefit) / sizes
    ends, totals = (np.append(0, each.cumsum()) / sizes.sum() for each in (sizes, sizes * means))

    def toc(q):
        return np.interp(q, ends, totals) / q - totals[-1]

    q = (np.arange(20_000) + 0.5) / 20_000
    return np.array([toc(q).mean(), (q * toc(q)).mean(), *toc(SHARES)])


@pytest.mark.parametrize("rows_each", [1, 3])
def test_rates_follow_their_definition_and_their_variances_the_jackknife(rows_each):
    rng = np.random.default_rng(0)
    patient = np.arange(300) // rows_each
    group = np.searchsorted([0.15, 0.45, 0.75], np.linspace(0, 1, 100)).repeat(3)
    mass, benefit = rng.uniform(0.9, 1.1, 300), rng.normal(size=300)[patient] - 2 * group
    estimates, variances = rates(benefit, group, mass, patient if rows_each > 1 else None)
    assert estimates == pytest.approx(by_definition(benefit, group, mass), abs=1e-5)
    without = [by_definition(*(each[patient != one] for each in (benefit, group, mass))) for one in set(patient)]
    assert variances == pytest.approx(np.var(without, axis=0) * (len(without) - 1), rel=0.1)


def test_a_normal_benefit_has_the_known_rates():
    benefit, mass = stats.norm.ppf((np.arange(5000) + 0.5) / 5000), np.ones(5000)
    autoc, qini, *_ = rates(benefit, rank_groups(benefit, mass), mass, None)[0]
    assert (autoc, qini) == pytest.approx((0.9032, 0.5 / np.sqrt(np.pi)), rel=0.01)


def contrast_of(rng, residual, patient=None):
    exposure, mass = rng.binomial(1, 0.4, len(residual)) - 0.4, rng.uniform(0.5, 2, len(residual))
    return Contrast(Null(1, 0, 0.0, 0.0 if patient is None else 0.3), slice(None), mass, exposure, residual, patient)


@pytest.mark.parametrize("patient", [None, np.arange(400) // 4])
def test_sums_over_cells_merge_and_give_the_z_scores_of_the_rows(patient):
    rng = np.random.default_rng(1)
    x = np.where(rng.random(400) < 0.1, np.nan, rng.normal(size=400))
    contrast, cells = contrast_of(rng, rng.exponential(size=400) - 1, patient), Ranges.of(x)
    first, second = (
        Contrast(contrast.null, slice(None), *(None if each is None else each[half] for each in parts)).cell_sums(
            cells(x[half]), len(cells)
        )
        for parts in [(contrast.mass, contrast.exposure, contrast.residual, patient)]
        for half in (slice(120), slice(120, None))
    )
    sums, functions = first + second, cells.directions.values
    by_rows = contrast.standardised_terms(functions[:, cells(x)].astype(np.float32)).sum(axis=1)
    assert sums.standardised(functions) @ sums.score == pytest.approx(by_rows, abs=1e-4)


def test_a_small_group_gets_welchs_test():
    rng = np.random.default_rng(2)
    treated, inside = np.arange(4000) % 2, np.arange(4000) < 40
    y = rng.normal(size=4000) + inside * (3 * treated + 2 * rng.normal(size=4000))
    residual = y - np.array([y[::2].mean(), y[1::2].mean()])[treated]
    contrast = Contrast(Null(1, 0, 0.0), slice(None), np.ones(4000), treated - 0.5, residual, None)
    (p,) = contrast.p_values(inside[None].astype(np.float32))
    welch = stats.ttest_ind(y[1:40:2], y[:40:2], equal_var=False).pvalue
    assert np.log(p) == pytest.approx(np.log(welch), rel=0.15)


def test_the_sum_of_correlated_squares_has_its_simulated_tail():
    correlations = 0.6 + 0.4 * np.eye(8)
    draws = np.random.default_rng(3).multivariate_normal(np.zeros(8), correlations, 100_000)
    z = np.full(8, np.sqrt(np.quantile((draws**2).sum(axis=1), 0.99) / 8))
    assert p_values.p_of_all(z, correlations) == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("width", [5, 70])
def test_no_priority_is_learned_from_the_rows_that_it_ranks(width):
    rng = np.random.default_rng(4)
    x = rng.normal(size=(width, 500))
    cells = list(map(Ranges.of, x))
    cell = [each(column) for each, column in zip(cells, x, strict=True)]
    contrast = contrast_of(rng, rng.normal(size=500))
    orders = Orders.of(np.arange(500), np.ones(500, bool), rng)
    before = effects_by_model(contrast, orders, cells, cell)
    for order in (0, len(orders.turns) - 1):
        later = orders.turns[order] >= 2
        changed = replace(contrast, residual=contrast.residual + later * contrast.exposure * 9 * x[0] * (1 + x[1]))
        after = effects_by_model(changed, orders, cells, cell)
        moved = np.abs(after - before).max(axis=1).reshape(-1, BLOCKS - 1)[order]
        assert (moved > 1e-4).tolist() == [False, False, True, True]
