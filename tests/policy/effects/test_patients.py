"""The posterior of each patient's effect: its sampler against enumeration, its knots, and awkward samples."""

from itertools import combinations, product

import numpy as np
import pytest

from coda_spark.policy.effects.patients import sampler
from coda_spark.policy.effects.patients.axes import Axis, round_knots
from coda_spark.policy.effects.patients.background import Background
from coda_spark.policy.effects.patients.fitting import EARLY_ROWS, OutcomeFacts, fit_surface
from coda_spark.policy.effects.residualised import Residualised


def test_the_sampler_has_the_mean_and_variance_of_a_sum_over_all_models():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(30), rng.normal(size=(30, 3))])
    x[:, 2] += 2 * x[:, 1]  # rivals
    y = 1 + 0.2 * x[:, 2] + rng.normal(size=30)
    gram, cross, odds = x.T @ x, x.T @ y, np.log([0.5, 0.3, 0.2])

    total, first, second = 0, np.zeros(4), np.zeros(4)
    for present in (each for count in range(4) for each in combinations(range(3), count)):
        for sizes in product(range(len(sampler._VARIANCES)), repeat=len(present)):
            at, variances = [0, *(1 + each for each in present)], [1e6, *sampler._VARIANCES[list(sizes), 0]]
            covariance = np.linalg.inv(gram[np.ix_(at, at)] + np.diag(1 / np.array(variances)))
            mean = covariance @ cross[at]
            prior = odds[list(present)].sum() + sampler._LOG_PRIOR[list(sizes)].sum()
            weight = np.exp(prior + mean @ cross[at] / 2) * (np.linalg.det(covariance) / np.prod(variances)) ** 0.5
            total += weight
            first[at] += weight * mean
            second[at] += weight * (mean**2 + covariance.diagonal())

    found = sampler.sample_posterior(gram, cross, Background([], 1, {}), lambda _: odds, {}, 1, 6000, rng)
    assert found.mean == pytest.approx(first / total, abs=0.015)
    assert found.draws.var(axis=0) == pytest.approx(second / total - (first / total) ** 2, rel=0.2)


COLUMNS = {
    "normal": lambda rng: rng.normal(size=700),
    "far from zero": lambda rng: 1e9 + rng.normal(size=700),
    "mostly zero": lambda rng: rng.exponential(size=700) * (rng.random(700) < 0.2),
    "counts": lambda rng: rng.poisson(3, 700).astype(float),
    "a rare flag": lambda rng: (np.arange(700) < 12).astype(float),
    "half missing": lambda rng: np.where(rng.random(700) < 0.5, np.nan, rng.lognormal(size=700)),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_no_knot_is_the_value_of_a_few_and_a_curve_is_its_table(kind):
    column = COLUMNS[kind](np.random.default_rng(1))
    knots = round_knots(column, 11)
    holders = (column == knots[:, None]).sum(axis=1)
    assert len(knots) > 1
    assert ((holders == 0) | (holders >= 11) | (kind == "counts")).all()  # a whole number is round
    inner = knots[(knots >= np.nanmin(column)) & (knots <= np.nanmax(column))][1:-1]
    assert (np.diff((column <= inner[:, None]).sum(axis=1)) >= 11).all()

    axis = Axis(0, knots, column, 11)
    for table in axis.tables:
        assert np.allclose(axis.curve(table)(column[:, None]), axis.interpolation(column) @ table, atol=1e-6)


def surface_of(x, effect, noise=1.0):
    rng, rows = np.random.default_rng(2), len(x)
    arm = np.arange(rows) % 2
    y = (arm - 0.5) * effect + noise * rng.normal(size=rows)
    data = Residualised.of(x, arm, y, np.zeros((rows, 2)), np.full((rows, 2), 0.5), np.arange(rows))
    return fit_surface(data, {}, OutcomeFacts(np.zeros(rows), None, None, True), (), fewest=11, alpha=0.05, seed=0)


def test_without_a_covariate_that_varies_it_is_the_difference_in_means():
    estimate, low, high = surface_of(np.ones((400, 1)), 2.0)(np.ones((1, 1)), 1, 0)[0]
    y = (np.arange(400) % 2 - 0.5) * 2 + np.random.default_rng(2).normal(size=400)
    assert estimate == pytest.approx(y[1::2].mean() - y[::2].mean(), abs=1e-3)
    assert 1 < (high - low) / (2 * 1.96 * 0.1) < 1.5


def test_too_few_patients_to_show_who_responds_do_not_all_get_the_mean_effects_interval():
    x = np.arange(20.0)[:, None]
    effect = np.where(x[:, 0] < 10, -1.0, 1.0)
    _, low, high = surface_of(x, effect, 0.3)(x, 1, 0).T
    assert ((low < effect) & (effect < high)).all()


@pytest.mark.parametrize(("rows", "width"), [(1200, 150), (EARLY_ROWS + 3000, 3)])
def test_a_step_is_found_among_many_covariates_and_on_many_rows(rows, width):
    x = np.random.default_rng(3).normal(size=(rows, width))
    effect = 2.0 * (x[:, -1] > 0.3)
    estimate, low, high = surface_of(x, effect)(x, 1, 0).T
    assert np.sqrt(np.mean((estimate - effect) ** 2)) < 12 / rows**0.5
    assert np.mean((low < effect) & (effect < high)) > 0.9


def test_a_crossover_with_no_main_effect_is_found():
    x = np.random.default_rng(4).normal(size=(1500, 6))
    effect = np.where((x[:, 1] > 0) == (x[:, 4] > 0), 1.0, -1.0)
    x[:3, [1, 4]] = np.nan  # too few for a term of their own, which must not rule out the others
    assert np.sqrt(np.mean((surface_of(x, effect)(x, 1, 0)[:, 0] - effect) ** 2)) < 0.4


def test_no_term_is_of_the_two_patients_who_have_both_of_two_flags():
    x = np.column_stack([np.arange(600) < 30, np.abs(np.arange(600) - 42.5) < 15]).astype(float)
    surface = surface_of(x, 20 * x.prod(axis=1))
    neither, first, second, both = surface(np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]]), 1, 0)[:, 0]
    assert both == pytest.approx(first + second - neither)
