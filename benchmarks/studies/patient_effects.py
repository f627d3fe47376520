"""Each patient's effect on new patients: its error and its intervals, beside those of grf's default causal forest.

The forest is run if Rscript has grf. It is slow, so it gets only the first draws, and the ratios are of those.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import effect_designs as designs
import numpy as np
import pandas as pd

from coda_spark import Coda
from coda_spark.simulation.tables import mean_with_error, ratio_with_error

sys.path.append(str(Path(__file__).parents[1]))
from peers import is_installed

ACIC = Path(__file__).parents[3] / "shared/data/acic2016"
_GRF = """
given <- commandArgs(TRUE)
table <- read.csv(given[1])
x <- as.matrix(table[, -(1:2)])
old <- !is.na(table$y)
forest <- grf::causal_forest(x[old, ], table$y[old], table$a[old], num.threads = 1, seed = 1)
new <- if (all(old)) NULL else x[!old, ]
write.csv(predict(forest, new, estimate.variance = TRUE, num.threads = 1)[, 1:2], given[2], row.names = FALSE)
"""


def simulated(design, rows, covariates, noise, rng):
    sample, _ = designs.draw(design, rng, rows, covariates, noise)
    new, effect = designs.draw(design, rng, 500, covariates, noise)
    return sample, new.drop(columns=["a", "y"]), effect


def acic(number, rows, rng):
    """With all 4,802 rows there are no new patients, and the forest's estimates are out of bag."""
    x, truth = (pd.read_csv(ACIC / f"{name}.csv.gz") for name in ("x", f"zymu_{number}"))
    table, effect = x.assign(a=truth.z, y=np.where(truth.z, truth.y1, truth.y0)), (truth.mu1 - truth.mu0).to_numpy()
    if rows == len(table):
        return table, None, effect
    order = rng.permutation(len(table))
    new = order[rows:][:1000]
    return table.iloc[order[:rows]], x.iloc[new], effect[new]


def cases(*listed):
    return {f"{each[0].__name__} {each[1]} {each[2]} {each[3]}": partial(simulated, *each) for each in listed}


# A design, its rows and covariates, and the noise.
EIGHT = cases(
    *((design, 1000, 6, 1) for design in (designs.setup_a, designs.setup_b, designs.setup_c, designs.setup_d)),
    (designs.stepped, 1000, 10, 1),
    (designs.dense_and_weak, 1000, 20, 1),
    (designs.categories, 1000, 8, 1),
    (designs.yes_or_no, 1000, 10, 1),
)
OTHER_SIZES = cases(
    (designs.two_sigmoids, 1000, 6, 1),
    (designs.one_large_step, 1000, 6, 1),
    (designs.one_small_step, 1000, 6, 1),
    (designs.setup_a, 500, 12, 0.5),
    (designs.setup_a, 500, 12, 2),
    (designs.setup_d, 500, 12, 2),
    (designs.stepped, 300, 5, 1),
    (designs.setup_d, 3000, 6, 0.5),
)
HELD_OUT = cases(
    (designs.wave, 600, 10, 1),
    (designs.bump, 2000, 5, 1),
    (designs.three_way, 1500, 15, 1),
    (designs.rare_event, 5000, 8, 1),
    (designs.skewed, 800, 30, 1),
    (designs.confounded_null, 300, 20, 1),
)


def forest(sample, new, kept):
    """Returns grf's estimates and standard errors, which are `kept` in that file."""
    if not kept.exists():
        both = pd.concat([sample, new])
        table = pd.concat([both[["y", "a"]], pd.get_dummies(both.drop(columns=["a", "y"]), dtype=float)], axis=1)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "forest.R").write_text(_GRF)
            table.to_csv(Path(folder, "input.csv"), index=False)
            subprocess.run(["Rscript", "forest.R", "input.csv", kept.resolve()], cwd=folder, check=True)
    estimate, variance = pd.read_csv(kept).to_numpy().T
    return estimate, np.sqrt(variance)


def figures(estimate, low, high, effect, counted):
    covers = (low <= effect) & (effect <= high)
    return [np.mean(each[counted]) for each in ((estimate - effect) ** 2, covers, high - low)]


def one_draw(case, seed, kept):
    """Returns our figures and any of the forest's, among the patients whom no exception leaves without an effect."""
    sample, new, effect = case(np.random.default_rng(seed))
    covariates = [name for name in sample if name not in ("a", "y")]
    model = Coda(covariates=covariates, treatment="a", outcome="y", honest=False, resamples=0).fit(sample)
    with warnings.catch_warnings(action="ignore"):  # of rare levels
        ours = model.effects(sample if new is None else new, force=True).to_numpy().T
    counted = ~np.isnan(ours[0])
    found = [counted.mean(), *figures(*ours, effect, counted)]
    if kept is None:
        return found
    estimate, se = forest(sample, new, kept)
    return found + figures(estimate, estimate - 1.96 * se, estimate + 1.96 * se, effect, counted)


def report(name, rows):
    """Prints one case, and returns its ratio of root mean squared errors."""
    table = pd.DataFrame(rows).reindex(columns=range(7))
    table.columns = ["counted", "mse", "covers", "width", "their_mse", "they_cover", "their_width"]
    covers, error = mean_with_error(table.covers) if len(table) > 1 else (table.covers[0], np.nan)
    line = f"{name:<26} {len(table):>3} draws, {table.counted.mean():4.0%} counted: RMSE {table.mse.mean() ** 0.5:.3f}"
    line += f", covers {covers:.1%} ({error:.1%}), width {table.width.mean():.2f}"
    ratio, paired = np.nan, table.dropna()
    if len(paired):
        ratio, error = paired.mse.mean() / paired.their_mse.mean(), np.nan
        error = ratio_with_error(paired.mse, paired.their_mse)[1] if len(paired) > 1 else error
        line += f" | grf, {len(paired)} draws: covers {paired.they_cover.mean():.0%}"
        line += f", width {paired.their_width.mean():.2f}; RMSE ratio {ratio**0.5:.2f} ({error / 2 / ratio**0.5:.2f})"
        line += f", MSE ratio {ratio:.2f} ({error:.2f})"
    print(line, flush=True)
    return ratio**0.5


def main():
    groups = {"eight": EIGHT, "other sizes": OTHER_SIZES, "held out": HELD_OUT}
    for rows in (4802, 1500) if ACIC.exists() else ():
        groups[f"ACIC {rows}"] = {f"acic{each} {rows} 58 1": partial(acic, each, rows) for each in range(1, 6)}
    parser = argparse.ArgumentParser()
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--forests", type=int, default=20, help="the draws that grf gets too")
    parser.add_argument("--only", default="", help="run the cases whose group or name holds this text")
    parser.add_argument("--keep", type=Path, help="a folder that keeps grf's answers for another run")
    chosen = parser.parse_args()
    forests = chosen.forests if is_installed("grf") else 0
    print("Monte Carlo errors are in brackets.")
    with tempfile.TemporaryDirectory() as scratch:
        for group, listed in groups.items():
            ratios = []
            for name in (name for name in listed if chosen.only in f"{group} {name}"):
                seeds = range(1 if group == "ACIC 4802" else chosen.replications)
                files = [Path(chosen.keep or scratch, f"{name} {seed}.grf".replace(" ", "_")) for seed in seeds]
                rows = [one_draw(listed[name], seed, files[seed] if seed < forests else None) for seed in seeds]
                ratios.append(report(name, rows))
            if ratios and forests:
                print(
                    f"{group}: mean RMSE ratio {np.mean(ratios):.2f}, mean MSE ratio {np.mean(np.square(ratios)):.2f}\n"
                )


if __name__ == "__main__":
    main()
