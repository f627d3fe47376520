"""The learned link at a site that keeps its rows."""

import numpy as np
import pytest

from coda_spark import Coda
from coda_spark.errors import InputError
from tests.estimation.test_link import COLUMNS, samples
from tests.federation.network import Network, cut_at, resealed

RULE = cut_at(0.0, "x")


def evaluation(primary, **settings):
    return lambda sources: Coda(**COLUMNS | settings).evaluate(RULE, primary, sources)


@pytest.mark.parametrize(
    ("link", "method"),
    [("threshold", "he"), *(pytest.param(each, "ho", marks=pytest.mark.slow) for each in ("U", "opposite slopes"))],
)
def test_a_site_lends_the_link_in_the_same_two_rounds(tmp_path, link, method):
    primary, site = samples(link)
    network, run = Network(tmp_path / "out", north=site), evaluation(primary, method=method, guard=False)
    remote, pooled = network.play(run), run({"north": site})
    alone = pooled.primary_only.value.se**2
    assert network.rounds == 2
    assert remote.sources["north"].curved == pooled.sources["north"].curved
    assert alone - remote.value.se**2 > 0.85 * (alone - pooled.value.se**2) > 0.4 * alone
    assert remote.value.estimate == pytest.approx(pooled.value.estimate, abs=1.5 * pooled.value.se)


@pytest.mark.slow
def test_a_noisier_site_loses_the_curve_alone(tmp_path):
    primary, site = samples("U", noise=1.4)
    result = Network(tmp_path / "out", north=site).play(evaluation(primary))
    report = result.sources["north"]
    assert (report.used, report.curved, report.curve.passed) == (True, [], False)
    assert result.value.se > 0.9 * result.primary_only.value.se


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["a far knot", "two near knots", "a line cut off", "a column that is not there"])
def test_a_site_passes_over_a_link_that_sets_a_few_apart(tmp_path, fault):
    primary, site = samples("threshold")
    network, run = Network(tmp_path / "out", north=site), evaluation(primary)
    network.round(run)
    network.waits(run)
    request = network.read("request-2")
    link = request["models"]["link"]
    step = next(term for term in link["curve"]["terms"] if term["shape"] == "step")
    link["curve"]["terms"] = {
        "a far knot": [step | {"knot": 3.2}],
        "two near knots": [step, step | {"knot": step["knot"] + 0.004}],
        "a line cut off": [step | {"shape": "line"}, step | {"by_arm": [1e-6, 1e-6]}],
        "a column that is not there": [step | {"column": 1}],
    }[fault]
    link["limits"] = [[-9], [3.0 if fault == "a line cut off" else 9]]
    network.path("request-2").write_text(resealed(request))
    if fault == "a column that is not there":
        with pytest.raises(InputError, match="request-2"):
            network.answer("north")
        return
    network.answer("north")
    assert np.shape(network.read("reply-2")["answers"][0]["moments"][0]["mean"]) == (1,)
    result = run(network.remotes)
    assert (result.sources["north"].lent, result.sources["north"].curve) == (True, None)


@pytest.mark.slow
def test_a_shift_stated_later_takes_the_link_back(tmp_path):
    primary, site = samples("U")
    network = Network(tmp_path / "out", north=site)
    assert network.play(evaluation(primary)).sources["north"].curve is not None
    assert network.play(evaluation(primary, max_shift=0.05)).sources["north"].curve is None
