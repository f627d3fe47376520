"""Other exact searches. Each runs in a process of its own, and returns its seconds and its tree's total reward."""

import functools
import importlib.util
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

# Arguments: the table, its number of features, the depth, and the least leaf.
_R = """
given <- commandArgs(TRUE)
table <- as.matrix(read.csv(given[1], header = FALSE))
features <- seq_len(as.integer(given[2]))
x <- table[, features]
rewards <- table[, -features]
search <- %s
seconds <- system.time(
  tree <- search(x, rewards, depth = as.integer(given[3]), min.node.size = as.integer(given[4]))
)[["elapsed"]]
arm <- apply(x, 1, function(row) {
  node <- tree$nodes[[1]]
  while (!node$is_leaf) {
    node <- tree$nodes[[if (row[node$split_variable] <= node$split_value) node$left_child else node$right_child]]
  }
  node$action
})
cat(sprintf("\n%%.6f %%.9f\n", seconds, sum(rewards[cbind(seq_along(arm), arm)])))
"""
_PYSTREED = """
import sys, time
import numpy as np
from pystreed import STreeDInstanceCostSensitiveClassifier

features, depth, min_leaf = map(int, sys.argv[2:])
x, rewards = np.hsplit(np.loadtxt(sys.argv[1], delimiter=","), [features])
flags = np.column_stack([column <= level for column in x.T for level in np.unique(column)[:-1]]).astype(int)
search = STreeDInstanceCostSensitiveClassifier(max_depth=depth, min_leaf_node_size=min_leaf, time_limit=3600)
start = time.perf_counter()
search.fit(flags, rewards.max(axis=1, keepdims=True) - rewards)
print(time.perf_counter() - start, rewards[np.arange(len(x)), search.predict(flags)].sum())
"""
PEERS = {  # the quickest first
    "pystreed": (sys.executable, _PYSTREED),
    "fastpolicytree": ("Rscript", _R % "fastpolicytree::fastpolicytree"),
    "policytree": ("Rscript", _R % "policytree::policy_tree"),
}
_LOADING = 5  # seconds that a peer's process may spend outside its search


@functools.cache
def is_installed(peer):
    if peer == "pystreed":
        return importlib.util.find_spec(peer) is not None
    probe = ["Rscript", "-e", f"library({peer})"]
    return bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True, check=False).returncode == 0


def run(peer, x, rewards, depth, min_leaf, patience):
    """None if it takes over `patience` seconds."""
    program, source = PEERS[peer]
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "peer"), Path(folder, "input.csv")
        script.write_text(source)
        np.savetxt(table, np.column_stack([x, rewards]), delimiter=",")
        command = [program, script, table, *map(str, (x.shape[1], depth, min_leaf))]
        try:
            done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=patience + _LOADING)
        except subprocess.TimeoutExpired:
            return None
    return tuple(map(float, done.stdout.split()[-2:]))
