"""The fit command on the stroke trial's CSV file against the same fit as a pandas script, both as whole processes."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from reporting import at_most, timed

SETTINGS = {
    "covariates": [
        *("AGE", "SEX", "RSBP", "RDELAY", "RCONSC", "RSLEEP", "RCT", "RVISINF", "STYPE", "RATRIAL", "RASP3"),
        *(f"RDEF{number}" for number in range(1, 8)),
    ],
    "treatment": "RXASP",
    "intermediates": ["ID14", "STRK14"],
    "outcome": "OCCODE",  # from 1, dead, to 4, recovered
    "rewards": "scores",
    "resamples": 0,
}
JOB = """
[primary]
path = {path!r}
where = "COUNTRY = 'UK' AND OCCODE BETWEEN 1 AND 4"

[auxiliary.swiss]
path = {path!r}
where = "COUNTRY = 'SWIT'"
"""
SCRIPT = """
import pandas as pd
from coda_spark import Coda

trial = pd.read_csv({path!r}, encoding="windows-1252", low_memory=False)
primary = trial[(trial.COUNTRY == "UK") & trial.OCCODE.between(1, 4)]
print(repr(Coda(**{settings!r}).fit(primary, {{"swiss": trial[trial.COUNTRY == "SWIT"]}}).honest_value.estimate))
"""
RUNS = 5


def seconds(folder, *arguments, cache=None, code=0):
    """With no Java on the path. A `cache` of its own makes a process compile, as the first after installing does."""
    environment = {key: value for key, value in os.environ.items() if key != "JAVA_HOME"} | {"PATH": ""}
    environment |= {"NUMBA_CACHE_DIR": str(folder / cache)} if cache else {}
    took, done = timed(
        lambda: subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True)
    )
    assert done.returncode == code, done.stderr.decode()
    return took, done.stdout


def main(path, folder):
    settings = "".join(f"{key} = {json.dumps(value)}\n" for key, value in SETTINGS.items())
    (folder / "job.toml").write_text(settings + JOB.format(path=str(path)))
    (folder / "script.py").write_text(SCRIPT.format(path=str(path), settings=SETTINGS))
    command = ("-m", "coda_spark", "fit", "job.toml", "--out", "model")

    first = seconds(folder, *command, cache="command")[0], seconds(folder, "script.py", cache="script")[0]
    later = [
        (seconds(folder, *command, cache="command"), seconds(folder, "script.py", cache="script")) for _ in range(RUNS)
    ]
    medians = [statistics.median(took for took, _ in side) for side in zip(*later, strict=True)]
    for title, (ours, script) in (("The first run, which compiles", first), (f"The median of {RUNS} more", medians)):
        ratio = ours / script
        print(f"{title}: {ours:.2f} s, and the script {script:.2f} s: {ratio:.2f} times ({at_most(ratio, 1.3)})")
    value = json.loads((folder / "model/result.json").read_text())["honest_value"]["estimate"]
    print(f"Their honest values are {abs(value - float(later[0][1][1])):.1e} apart")

    for title, flags, code in (
        ("--help", ["--help"], 0),
        ("A misspelt setting", ["--set", "dept=1"], 2),
        ("A misspelt column", ["--set", "outcome=OCODE"], 2),
    ):
        took = statistics.median(seconds(folder, *command, *flags, code=code)[0] for _ in range(RUNS))
        print(f"{title}: {took:.2f} s ({at_most(took, 1)})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, default=Path(__file__).parents[2] / "shared/data/ist/IST.csv.gz")
    if not (trial := parser.parse_args().path.absolute()).exists():
        print(f"The International Stroke Trial is not at {trial}")
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(trial, Path(scratch))
