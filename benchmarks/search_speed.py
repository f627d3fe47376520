"""Depth 2 on 10,746 x 11: policy_tree against fastpolicytree, or against a plain NumPy search where R lacks it."""

import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import expit

from coda_spark import policy_tree
from coda_spark.search import rows
from coda_spark.simulation.scenarios import SCENARIO_1

ROWS, FEATURES, TARGET = 10_746, 11, 25
PEER = """
input <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
x <- input[, 1:(ncol(input) - 2)]
rewards <- input[, ncol(input) - 1:0]
seconds <- system.time(tree <- fastpolicytree::fastpolicytree(x, rewards, depth = 2))[["elapsed"]]
arm <- apply(x, 1, function(row) {
  node <- tree$nodes[[1]]
  while (!node$is_leaf) {
    node <- tree$nodes[[if (row[node$split_variable] <= node$split_value) node$left_child else node$right_child]]
  }
  node$action
})
cat(sprintf("\n%.6f %.9f\n", seconds, sum(rewards[cbind(seq_along(arm), arm)])))
"""


def problem():
    """Scenario 1's doubly robust scores, with the true models."""
    frame = replace(SCENARIO_1, covariates=FEATURES).draw(np.random.default_rng(0), ROWS, primary=True)
    x, given, y = frame.filter(regex="^x").to_numpy(), frame[["a"]].to_numpy() == [0, 1], frame[["y"]].to_numpy()
    x1, x2 = x[:, :1], x[:, 1:2]
    mean, propensity = 2 * x1 + x2 + 2 * x1 * x2 * [0, 1], expit((0.4 + 0.2 * x1 - 0.2 * x2) * [-1, 1])
    return x, mean + given * (y - mean) / propensity


def ours(x, rewards):
    start = time.perf_counter()
    tree = policy_tree(x, rewards, depth=2)
    return time.perf_counter() - start, rewards[np.arange(len(x)), tree.predict(x)].sum()


def has_peer():
    probe = ["Rscript", "-e", "library(fastpolicytree)"]
    return shutil.which("Rscript") and subprocess.run(probe, capture_output=True, check=False).returncode == 0


def fastpolicytree(x, rewards):
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "peer.R"), Path(folder, "input.csv")
        script.write_text(PEER)
        np.savetxt(table, np.column_stack([x, rewards]), delimiter=",")
        printed = subprocess.run(["Rscript", script, table], capture_output=True, text=True, check=True).stdout
    return tuple(map(float, printed.split()[-2:]))


def numpy_search(x, rewards):
    """policytree's O(p^2 n^2) method, vectorised: every stump afresh on both sides of every root cut."""
    start, order, gain = time.perf_counter(), x.argsort(axis=0).T, rewards[:, 1] - rewards[:, 0]
    place, features, best = order.argsort(axis=1), np.arange(x.shape[1]), -np.inf
    for root in order:
        sides = [np.zeros(order.shape), gain[order].cumsum(axis=1)]
        for row in root[:-1]:
            for feature in features:
                sides[0][feature, place[feature, row] :] += gain[row]
                sides[1][feature, place[feature, row] :] -= gain[row]
            best = max(best, sum(max(0, prefix.max(), prefix[0, -1] - min(0, prefix.min())) for prefix in sides))
    return time.perf_counter() - start, rewards[:, 0].sum() + best


def main():
    x, rewards = problem()
    first, total = ours(x, rewards)
    threads = rows._THREADS
    parallel = np.median([ours(x, rewards)[0] for _ in range(5)])
    rows._THREADS = 1
    single = np.median([ours(x, rewards)[0] for _ in range(5)])
    name, baseline = ("fastpolicytree", fastpolicytree) if has_peer() else ("the NumPy baseline", numpy_search)
    if baseline is numpy_search:
        print("fastpolicytree is not installed. The baseline is an O(p^2 n^2) search in NumPy.")
    seconds, theirs = baseline(x, rewards)
    print(f"{ROWS:,} x {FEATURES}, depth 2. Best total: {total:.6f} here, {theirs:.6f} from {name} in {seconds:.2f} s")
    print(f"  {threads} threads: {parallel:.3f} s, {seconds / parallel:.0f} times as fast")
    print(f"  1 thread:  {single:.3f} s, {seconds / single:.0f} times as fast")
    print(f"  first call, which compiles or loads the cache: {first:.2f} s")
    return total < theirs - 1e-6 or (baseline is fastpolicytree and seconds / parallel < TARGET)


if __name__ == "__main__":
    sys.exit(int(main()))
