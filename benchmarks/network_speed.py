"""Sites that keep their rows: the size of a reply, a large site on Spark, and the lead's time for many sites."""

import argparse
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import spark_runs
from reporting import SCENARIO, at_most, timed
from spark_jobs import apart

from coda_spark import Coda, Remote, Waiting, answer

LARGE = 6_000_000
FILE_ROWS = 500_000
PRIMARY = SCENARIO.draw(np.random.default_rng(0), 5000, primary=True)


def site(seed, rows):
    return SCENARIO.draw(np.random.default_rng([1, seed]), rows, primary=False)


def lead(folders):
    with suppress(Waiting):
        Coda(**SCENARIO.columns).fit(PRIMARY, {folder.name: Remote(folder) for folder in folders})


def play(sites):
    """The lead's seconds in its three runs."""
    seconds = 0
    for _ in range(2):
        seconds += timed(lead, sites)[0]
        for folder, rows in sites.items():
            answer(folder, rows, record=f"{folder} record")
    return seconds + timed(lead, sites)[0]


def size(scratch):
    for rows in (5000, 500_000):
        folder = scratch / f"{rows} rows"
        play({folder: site(0, rows)})
        kilobytes = [(folder / f"reply-{number}.json").stat().st_size / 1000 for number in (1, 2)]
        print(
            f"Replies of {rows:,} rows: {kilobytes[0]:.0f} and {kilobytes[1]:.0f} kB ({at_most(max(kilobytes), 1000)})"
        )


def many(scratch):
    play({scratch / "to compile": site(0, 2000)})
    seconds = {count: play({scratch / f"{count}/{at}": site(at, 2000) for at in range(count)}) for count in (1, 5, 20)}
    print("The lead's three runs: " + ", ".join(f"{took:.1f} s for {count} sites" for count, took in seconds.items()))
    ratio = seconds[20] / seconds[5]
    print(f"  20 sites take {ratio:.2f} times as long as 5 ({at_most(ratio, 4)})")


def large(scratch):
    (scratch / "rows").mkdir()
    for file in range(LARGE // FILE_ROWS):
        site(file, FILE_ROWS).to_parquet(scratch / f"rows/{file}.parquet")
    for number in (1, 2):
        lead([scratch / "large"])
        seconds, bare = apart(spark_runs.answered, scratch / "rows", scratch / "large")
        passes = seconds / np.median(bare)
        print(f"Round {number} of {LARGE:,} rows: {seconds:.1f} s. Bare passes: {np.round(bare, 1).tolist()} s")
        print(f"  that is {passes:.1f} times their median ({at_most(passes, 3)})")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (size, many, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(cases)} (default: all)")
    for name in parser.parse_args().cases or cases:
        with tempfile.TemporaryDirectory() as temporary:
            cases[name](Path(temporary))
