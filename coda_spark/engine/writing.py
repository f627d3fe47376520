"""A Spark frame to a Parquet folder, without ever deleting a file that this product did not write."""

import json
import tempfile
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession

from coda_spark.engine.files import has_scheme, writable_folder
from coda_spark.engine.session import input_faults
from coda_spark.errors import InputError

_MANIFEST = "_coda_spark.json"  # Parquet readers skip names that start with an underscore


def destination(spark: SparkSession, out: str) -> Path | str:
    """A local folder that may be replaced or, where executors are elsewhere, a place that only Spark can reach."""
    if has_scheme(out) or not str(spark.conf.get("spark.master", "")).startswith("local"):
        return out
    folder = writable_folder(out).resolve()
    writable_folder(folder.parent)
    if folder.exists() and not {each.name for each in folder.iterdir()} <= _written(folder):
        raise InputError(f"{out} holds files that apply did not write. Choose a new or empty folder for --out.")
    return folder


def _written(folder: Path) -> set[str]:
    try:
        return {_MANIFEST, *json.loads((folder / _MANIFEST).read_bytes())["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def write_parquet(frame: DataFrame, target: Path | str) -> str:
    """A local folder is replaced only once the new one is whole; any other must not exist yet. Returns its address."""
    with input_faults(f"{target} cannot be written", "Check the input, and choose a new folder for --out."):
        if isinstance(target, str):
            frame.write.mode("errorifexists").parquet(target)
            return target
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".coda-spark-", dir=target.parent) as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            frame.write.parquet(f"file:{new}")
            (new / _MANIFEST).write_text(
                json.dumps({"format_version": 1, "files": sorted(f.name for f in new.iterdir())})
            )
            if target.exists():
                target.rename(old)
            try:
                new.rename(target)
            finally:
                if old.exists() and not target.exists():
                    old.rename(target)
        return f"file:{target}"
