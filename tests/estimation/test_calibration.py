import numpy as np
import pytest
from scipy.stats import binomtest

from coda_spark.estimation.calibration import calibrate
from coda_spark.estimation.intervals import for_two_values, wald
from coda_spark.estimation.moments import GroupedMoments


def calibrated(score, ours, theirs, paper=False):
    samples = np.column_stack([score, ours]), np.column_stack([np.zeros(len(theirs)), -theirs])
    primary, source = (GroupedMoments.of(each, None, np.arange(len(each)) % 10).summary() for each in samples)
    return calibrate(primary, [source], np.ones(ours.shape[1], bool), selects=not paper)


@pytest.mark.parametrize("paper", [False, True])
def test_constant_repeated_and_rescaled_controls_change_nothing(paper):
    rng = np.random.default_rng(0)
    ours, theirs = rng.normal(size=(100, 2)), rng.normal(size=(300, 2))
    score = ours.sum(axis=1) + rng.normal(size=100)

    def fitted(widen):
        result = calibrated(score, widen(ours), widen(theirs), paper)
        return result.estimate, result.se

    awkward = fitted(lambda z: np.column_stack([z * [1e9, 1e-9], z[:, 0], np.full(len(z), 0.1)]))
    assert awkward == pytest.approx(fitted(lambda z: z))


@pytest.mark.slow
def test_many_useless_controls_fool_the_papers_formula_and_not_the_default():
    rng, results = np.random.default_rng(0), {False: [], True: []}
    for _ in range(300):
        ours, theirs = rng.normal(size=(120, 40)), rng.normal(size=(1200, 40))
        score = ours[:, 0] + rng.normal(size=120)
        for paper, found in results.items():
            found.append(calibrated(score, ours, theirs, paper))
    spread = {paper: np.std([each.estimate / each.se for each in found]) for paper, found in results.items()}
    assert spread[True] > 1.25
    assert 0.9 < spread[False] < 1.12
    assert np.mean([each.se for each in results[False]]) < 0.85 * (2 / 120) ** 0.5  # the useful one still pays


def test_borrowing_never_widens_the_interval():
    rng = np.random.default_rng(0)
    for _ in range(100):
        score = rng.standard_t(2, 60)
        result = calibrated(score, rng.standard_t(2, (60, 5)), rng.normal(size=(200, 5)))
        assert result.se <= score.std() / 60**0.5 * (1 + 1e-12)


@pytest.mark.parametrize("events", [0, 4, 197])
def test_few_events_get_wilsons_interval(events):
    share = events / 200
    expected = binomtest(events, 200).proportion_ci(method="wilson")
    found = for_two_values(1 + 2 * share, 2 * (share * (1 - share) / 200) ** 0.5, 0.05, (1, 3), 200)
    assert found == pytest.approx((1 + 2 * expected.low, 1 + 2 * expected.high))


def test_many_events_get_walds():
    assert for_two_values(0.3, 0.02, 0.05, (0, 1), 400) == wald(0.3, 0.02, 0.05)
