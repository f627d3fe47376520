"""The regret of grf's scores with an exact tree, and of EconML's DRPolicyTree, on the draws of regret.py.

Each has its default models, and is left out if it is not installed. Neither can use an auxiliary source.
"""

import importlib.util
import io
import shutil
import subprocess
import warnings
from functools import partial

import numpy as np
from designs import SIMPLE
from replications import run

from coda_spark import policy_tree

_GRF = """
table <- read.csv(file("stdin"))
x <- as.matrix(table[, startsWith(names(table), "x")])
forest <- grf::causal_forest(x, table$y, table$a, num.threads = 1, seed = 0)
cat(grf::get_scores(forest), sep = "\\n")
"""


def has_grf():
    probe = ["Rscript", "-e", "library(grf)"]
    return bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True, check=False).returncode == 0


def grf(primary, x):
    table = primary.to_csv(index=False)
    done = subprocess.run(["Rscript", "-e", _GRF], input=table, capture_output=True, text=True, check=True)
    scores = np.loadtxt(io.StringIO(done.stdout))
    return policy_tree(x, np.column_stack([np.zeros(len(x)), scores]), depth=2, min_leaf=20)


def econml(primary, x):
    from econml.policy import DRPolicyTree

    warnings.simplefilter("ignore")
    return DRPolicyTree(max_depth=2, random_state=0).fit(primary.y.to_numpy(), primary.a.to_numpy(), X=x)


def replicate(name, peers, rng):
    design = SIMPLE[name]
    primary, covariates = design.draw(rng)[0], design.columns()["covariates"]
    trees = {peer.__name__: peer(primary, primary[covariates].to_numpy()) for peer in peers}
    return {peer: design.regret(lambda x, tree=tree: tree.predict(x.to_numpy())) for peer, tree in trees.items()}


if __name__ == "__main__":
    installed = [grf] * has_grf() + [econml] * bool(importlib.util.find_spec("econml"))
    # Unrelated differs from Pocket only in the intermediate.
    cases = {name: partial(replicate, name, installed) for name in SIMPLE if name != "Unrelated"}
    run(cases, replications=100) if installed else print("Skipped: neither grf nor EconML is installed.")
