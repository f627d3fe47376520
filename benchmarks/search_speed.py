"""policy_tree against each peer that is installed, against itself on a tenth of the rows, and from a cold start."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import peers
from reporting import at_least, at_most, timed
from scipy.special import softmax

from coda_spark import policy_tree
from coda_spark.threads import thread_count

VARIANTS = {"Scenario 1": (1, 1), "pure noise": (0, 1), "min_leaf 50": (1, 50)}  # the effect's size, and the least leaf
PATIENCE = 240  # seconds


class Work(NamedTuple):
    depth: int
    rows: int
    features: int
    targets: tuple[float, ...]  # for the first of the variants, in their order
    arms: int = 2
    levels: int | None = None

    def __str__(self):
        binned = f" at {self.levels} levels" if self.levels else ""
        return f"Depth {self.depth}, {self.rows:,} x {self.features}{binned}, {self.arms} arms"

    def draw(self, effect):
        """Scenario 1's doubly robust scores, with the true models. More arms share its effect in even steps."""
        rng, dose = np.random.default_rng(0), np.linspace(0, 1, self.arms)
        x = rng.uniform(-2, 2, (self.rows, self.features))
        x1, x2 = x[:, :1], x[:, 1:2]
        propensity = softmax((0.4 + 0.2 * x1 - 0.2 * x2) * dose, axis=1)
        given = (rng.random((self.rows, 1)) > propensity.cumsum(axis=1)).sum(axis=1, keepdims=True)
        residual = 1.5 * rng.standard_normal((self.rows, 1)) * (given == np.arange(self.arms))
        rewards = 2 * x1 + x2 + effect * 2 * x1 * x2 * dose + residual / propensity
        return np.floor((x + 2) / 4 * self.levels) if self.levels else x, rewards


AGAINST_PEERS = {
    "two-arms": Work(2, 10_746, 11, (300, 100)),
    "four-arms": Work(2, 5_000, 10, (100, 40), arms=4),
    "depth-3": Work(3, 500, 10, (200, 100)),
    "binned": Work(3, 10_746, 11, (100,), levels=32),
}
LARGE = Work(2, 100_000, 11, ())
MOST_GROWTH = 15  # in time, for ten times the rows


def ours(work, variant):
    """Median seconds on every core and on one, and the total reward."""
    effect, min_leaf = VARIANTS[variant]
    x, rewards = work.draw(effect)
    total, seconds = rewards[np.arange(len(x)), policy_tree(x, rewards, work.depth, min_leaf).predict(x)].sum(), []
    for threads in (thread_count(), 1):
        with mock.patch.dict(os.environ, NUMBA_NUM_THREADS=str(threads)):
            seconds.append(np.median([timed(policy_tree, x, rewards, work.depth, min_leaf)[0] for _ in range(5)]))
    return *seconds, total


def against_peers(work, variant, rivals):
    (effect, min_leaf), (every, one, total), best = VARIANTS[variant], ours(work, variant), np.inf
    print(f"  {variant}: {every:.3f} s, and {one:.3f} s on one core. Total reward {total:.6f}")
    for peer in filter(peers.is_installed, rivals):
        if peer == "pystreed" and not work.levels:
            continue
        # A peer that has been overtaken is stopped, but where it can still confirm the optimum in good time.
        patience = PATIENCE if (work.depth, variant) == (2, "Scenario 1") else min(PATIENCE, best)
        if not (result := peers.run(peer, *work.draw(effect), work.depth, min_leaf, patience)):
            print(f"    {peer}: stopped after {patience:.0f} s")
            continue
        best, gap = min(best, result[0]), result[1] - total
        print(f"    {peer}: {result[0]:.2f} s,", "the same total" if abs(gap) < 1e-6 else f"a total {gap:+.6f} from it")
    if np.isfinite(best):
        target = dict(zip(VARIANTS, work.targets, strict=False)).get(variant)
        verdict = f" ({at_least(best / every, target)})" if target else ""
        print(f"    {best / every:.0f} times as fast as the best peer{verdict}, and {best / one:.0f} on one core")


def against_a_tenth(variant):
    (every, one, _), tenth = ours(LARGE, variant), ours(LARGE._replace(rows=LARGE.rows // 10), variant)
    print(
        f"  {variant}: {every:.3f} s, {every / tenth[0]:.1f} times its time on a tenth of the rows "
        f"({at_most(every / tenth[0], MOST_GROWTH)}), and {one / tenth[1]:.1f} on one core"
    )


def cold_start(work):
    """The first search of a new process, less its second: with an empty cache, and then with the cache that it left."""
    code = (
        f"from search_speed import *; search = lambda: timed(policy_tree, *{work!r}.draw(1), {work.depth})[0]; "
        "print(search() - search())"
    )
    with tempfile.TemporaryDirectory() as cache:
        options = {"cwd": Path(__file__).parent, "env": os.environ | {"NUMBA_CACHE_DIR": cache}}
        compiling, loading = (float(subprocess.check_output([sys.executable, "-c", code], **options)) for _ in range(2))
    print(f"  cold start: {compiling:.1f} s to compile, and then {loading:.1f} s to load the cache")


def main():
    every_name = [*AGAINST_PEERS, "large"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"the work to time, of {', '.join(every_name)} (default: all)")
    parser.add_argument(
        "--quick",
        action="store_true",
        help="only Scenario 1 and pure noise, against fastpolicytree, and by default on the first three",
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(every_name):
        parser.error(f"no work is named {', '.join(sorted(unknown))}")
    names = options.names or (every_name[:3] if options.quick else every_name)
    variants, rivals = (list(VARIANTS)[:2], ["fastpolicytree"]) if options.quick else (VARIANTS, peers.PEERS)

    absent = [peer for peer in rivals if not peers.is_installed(peer)]
    print(f"{thread_count()} cores. Peers that are not installed: {', '.join(absent) or 'none'}")
    for work in (AGAINST_PEERS[name] for name in names if name != "large"):
        print(work)
        for variant in variants:
            against_peers(work, variant, rivals)
        cold_start(work)
    if "large" in names:
        print(LARGE)
        for variant in variants:
            against_a_tenth(variant)


if __name__ == "__main__":
    main()
