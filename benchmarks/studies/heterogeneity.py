"""The test of heterogeneity: its size with a constant effect, and its power beside grf's sequential RATE.

grf is run if `Rscript` has it, on the first draws of each design. With a constant effect, the true RATE is 0.
"""

import shutil
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from replications import run
from scipy.special import expit, ndtr

from coda_spark import Coda

GRF_DRAWS = 60
SPREAD = 0.4  # the standard deviation of an effect that varies, where the noise has 1

# Wager's (2024) sequential test, with five folds, 500 trees a forest, and scores from a forest on all rows.
_SEQUENTIAL_RATE = """
library(grf)
set.seed(1)
for (file in commandArgs(TRUE)) {
  rows <- read.csv(file)
  x <- as.matrix(rows[startsWith(names(rows), "x")])
  forest <- function(at) causal_forest(x[at, ], rows$y[at], rows$a[at], num.trees = 500, num.threads = 1)
  scores <- get_scores(forest(TRUE))
  fold <- sample(nrow(x)) %% 5
  t <- sapply(1:4, function(k) {
    priority <- predict(forest(fold < k), x[fold == k, ], num.threads = 1)$predictions
    rate <- rank_average_treatment_effect.fit(scores[fold == k], priority, R = 100)
    if (rate$std.err > 0) rate$estimate / rate$std.err else 0
  })
  cat(sum(t) / 2, "\n")
}
"""


def table(x, a, y, **columns):
    return pd.DataFrame(x).add_prefix("x").assign(a=a, y=y, **columns)


def trial(rng, rows=500, width=6, share=0.5):
    return rng.normal(size=(rows, width)), rng.binomial(1, share, rows), rng.normal(size=rows)


def constant(rng):
    x, a, noise = trial(rng)
    return table(x, a, x[:, 0] + 2 * a + noise), {}


def nonlinear(rng):
    x, a, noise = trial(rng)
    baseline = 3 * np.sin(2 * x[:, 0]) + 2 * x[:, 1] * x[:, 2] + np.exp(x[:, 3])
    return table(x, a, baseline + a + noise), {}


def confounded(rng):
    """Nie and Wager's design C."""
    x, _, noise = trial(rng)
    a = rng.binomial(1, expit(-x[:, 1] - x[:, 2]))
    return table(x, a, 2 * np.logaddexp(0, x[:, :3].sum(axis=1)) + a + noise), {}


def roughly_confounded(rng, rows=500, strength=1):
    """Nie and Wager's design A, with a constant effect."""
    x = rng.uniform(size=(rows, 6))
    wave = np.sin(np.pi * x[:, 0] * x[:, 1])
    a, baseline = rng.binomial(1, wave.clip(0.1, 0.9)), wave + 2 * (x[:, 2] - 0.5) ** 2 + x[:, 3] + x[:, 4] / 2
    return table(x, a, strength * baseline + a / 2 + rng.normal(size=rows)), {}


def strongly_confounded(rng):
    """Both nuisance models miss the same bend, by enough to bias the average effect."""
    return roughly_confounded(rng, 1500, 3)


def unequal_noise(rng):
    x, a, noise = trial(rng, share=0.25)
    return table(x, a, x[:, 0] + a + noise * (1 + a) * np.exp(x[:, 1] / 2)), {}


def skewed(rng):
    x, a, noise = trial(rng, 300, share=0.3)
    return table(x, a, np.exp(noise + x[:, 0] / 2) + a), {}


def rare_events(rng):
    x, a, _ = trial(rng, 300, share=1 / 3)
    return table(x, a, rng.binomial(1, 0.06 * expit(x[:, 0]) + 0.06 * a)), {}


def rare_levels(rng):
    x, a, noise = trial(rng, width=3, share=0.3)
    site = np.minimum(rng.geometric(0.1, len(a)), 40)
    flags = rng.binomial(1, 0.02, (len(a), 3))
    frame = table(np.hstack([x, flags]), a, x[:, 0] + rng.normal(size=41)[site] / 2 + a + np.exp(0.7 * noise))
    return frame.assign(x_site=[f"site {each}" for each in site]), {}


def many_covariates(rng):
    x, a, noise = trial(rng, 300, 50)
    x += rng.normal(size=(len(a), 1)) / 2
    return table(x, a, x[:, :5].sum(axis=1) / 2 + a + noise), {}


def clusters(rng):
    """Sixty schools of unequal size are randomised, and two covariates are the school's."""
    school = np.repeat(np.arange(60), rng.integers(2, 16, 60))
    x, _, noise = trial(rng, len(school))
    x[:, :2], a = rng.normal(size=(60, 2))[school], rng.permutation(60)[school] % 2
    return table(x, a, x[:, 0] + x[:, 2] + a + rng.normal(size=60)[school] + noise, id=school), {"id": "id"}


def weighted(rng):
    x, a, noise = trial(rng)
    return table(x, a, x[:, 0] + a + noise, w=np.exp(x[:, 1] / 2 + rng.normal(size=len(a)) / 2)), {"weight": "w"}


def censored(rng):
    """The drug puts off every early event by 1, and none as far as the horizon."""
    x, a, _ = trial(rng)
    time = np.where(rng.uniform(size=len(a)) < 0.3, 9, 4 * expit(x[:, 0]) * rng.uniform(size=len(a)) + a)
    leaves = rng.exponential(8 * np.exp(x[:, 1] / 2))
    return table(x, a, np.minimum(time, leaves), e=(time <= leaves) * 1), {"event": "e", "horizon": 5}


def three_arms(rng):
    x, _, noise = trial(rng)
    a = (np.outer(x[:, 0], [-0.5, 0, 0.5]) + rng.gumbel(size=(len(x), 3))).argmax(axis=1)
    return table(x, a, x[:, 0] + x[:, 1] + a + noise), {}


CONSTANT = [
    constant,
    nonlinear,
    confounded,
    roughly_confounded,
    strongly_confounded,
    unequal_noise,
    skewed,
    rare_events,
    rare_levels,
    many_covariates,
    clusters,
    weighted,
    censored,
    three_arms,
]
SHAPES = {
    "sparse": lambda x: x[:, 1],
    "dense": lambda x: x @ np.resize([1, -1], x.shape[1]),
    "stepped": lambda x: x[:, 1] > 0.5,
    "U-shaped": lambda x: np.abs(x[:, 1]),
    "pocket": lambda x: (x[:, 1] > 0.8) & (x[:, 2] < -0.4),
    "tail": lambda x: x[:, 1] > 1.5,
    "interaction": lambda x: x[:, 1] * x[:, 2],
}


def varying(shape, rng):
    x, a, noise = trial(rng, 600, 8)
    effect = SHAPES[shape](x).astype(float)
    return table(x, a, x[:, 0] + np.maximum(x[:, 3], 0) + a * SPREAD * effect / effect.std() + noise), {}


def binary(rng):
    x, a, _ = trial(rng, 600, 8)
    return table(x, a, rng.binomial(1, expit(x[:, 0] - 2 + 1.5 * a * (x[:, 1] > 0)))), {}


VARYING = {shape: partial(varying, shape) for shape in SHAPES} | {"binary": binary}


def coda_of(frame, settings):
    covariates = [name for name in frame if name.startswith("x")]
    return Coda(covariates=covariates, treatment="a", outcome="y", honest=False, resamples=0, **settings)


def figures(heterogeneity):
    found = {"rejects": heterogeneity.p <= 0.05}
    if rate := heterogeneity.targeting:
        found |= {"AUTOC": rate.autoc.estimate, "AUTOC's se": rate.autoc.se, "AUTOC is above 0": rate.autoc.low > 0}
        for name, value in ("AUTOC", rate.autoc), ("Qini", rate.qini):
            found[f"{name} covers 0"] = value.low <= 0 <= value.high
    return found


def replicate(design, rng):
    frame, settings = design(rng)
    return figures(coda_of(frame, settings).fit(frame).heterogeneity)


@cache
def has_grf():
    probe = ["Rscript", "-e", "library(grf)"]
    return bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True, check=False).returncode == 0


def sequential_rate(design, draws):
    """Return grf's statistic on each of the first draws. It is standard normal with a constant effect."""
    with tempfile.TemporaryDirectory() as folder:
        script, files = Path(folder, "rate.R"), [Path(folder, f"{draw}.csv") for draw in range(draws)]
        script.write_text(_SEQUENTIAL_RATE)
        for draw, file in enumerate(files):
            design(np.random.default_rng(draw))[0].to_csv(file, index=False)
        done = subprocess.run(["Rscript", script, *files], capture_output=True, text=True, check=True)
    return np.array(done.stdout.split(), float)


if __name__ == "__main__":
    run({design.__name__.replace("_", " "): partial(replicate, design) for design in CONSTANT})
    ours = run({name: partial(replicate, design) for name, design in VARYING.items()}, replications=200)
    for shape, records in ours.items() if has_grf() else ():
        rejects = records["rejects"][:GRF_DRAWS]
        theirs = ndtr(-np.abs(sequential_rate(VARYING[shape], len(rejects)))) <= 0.025
        gap = rejects * 1 - theirs
        print(f"{shape}: ours {rejects.mean():.0%}, grf {theirs.mean():.0%}, gap {gap.mean():.0%} ({gap.sem():.0%})")
