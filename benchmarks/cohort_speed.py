"""The cohort command on generated MIMIC-III tables, against a bare scan of the same files and a tenth of the events."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from reporting import at_most, peak_bytes, timed
from spark_jobs import GIB, apart

from coda_spark.commands.cohort import cohort
from coda_spark.commands.cohort_file import read_cohort_file
from coda_spark.engine.session import spark_session
from coda_spark.simulation.raw_tables import generate

EVENTS = 50_000_000
ROUTINE, EVENTS_A_PATIENT = 1000, 1590  # the second counts the stays that do not enter the cohort


def scans(spark, files):
    """Counting leaves the fields unparsed, so it is the least that Spark can do with these files."""
    spark.conf.unset("spark.sql.csv.parser.columnPruning.enabled")  # Spark's default, which the commands turn off
    frames = [spark.read.csv(f"file:{file}", header=True, escape='"') for file in files]
    return timed(lambda: [frame.count() for frame in frames])[0]


def measure(folder, runs):
    (folder / "cohort.toml").write_text('[sources.mimic3]\npath = "raw"')
    file, seconds = read_cohort_file(folder / "cohort.toml"), []
    with spark_session(None, [str(folder)], catalog=False) as spark:
        for _ in range(runs):
            bare = scans(spark, sorted((folder / "raw").iterdir()))
            took, attrition = timed(cohort, file, str(folder / "out"), None)
            seconds.append((bare, took))
        status = Path(f"/proc/{spark._jvm.ProcessHandle.current().pid()}/status")
        jvm = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 if status.exists() else np.nan
    return np.array(seconds), np.array([peak_bytes(), jvm]) / GIB, attrition.sources["mimic3"]["patients"]


def case(events, runs):
    with tempfile.TemporaryDirectory() as scratch:
        generated = apart(generate, Path(scratch, "raw"), "mimic3", events // EVENTS_A_PATIENT, routine=ROUTINE)
        seconds, memory, patients = apart(measure, Path(scratch), runs)
    assert patients == len(generated.cohort)
    print(f"{sum(generated.rows.values()):,} rows, {patients:,} patients")
    for bare, took in seconds:
        print(f"  cohort {took:.1f} s, bare scan {bare:.1f} s")
    print(f"  driver: Python {memory[0]:.2f} GiB, and the JVM, which also runs the tasks, {memory[1]:.2f} GiB")
    return np.median(seconds, axis=0), memory


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    runs = parser.parse_args().runs
    ((_, small), little), ((bare, large), much) = case(EVENTS // 10, runs), case(EVENTS, runs)
    print(f"{large / bare:.2f} times a bare scan ({at_most(large / bare, 3)})")
    print(f"{large / small:.1f} times the time of a tenth of the events ({at_most(large / small, 12)})")
    print("{:.2f} times its Python memory, and {:.2f} times its JVM's".format(*(much / little)))
