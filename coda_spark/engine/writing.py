"""Folders that appear whole, without ever deleting a file that this product did not write."""

import json
import tempfile
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from coda_spark.engine.files import has_scheme, writable_folder, write_files
from coda_spark.engine.session import input_faults
from coda_spark.errors import InputError

_MANIFEST = "_coda_spark.json"  # Parquet readers skip names that start with an underscore


def destination(spark: SparkSession, out: str, folders: Collection[str] = ("",)) -> Path | str:
    """A local folder whose `folders` may be replaced or, where executors are elsewhere, a place for Spark to reach."""
    if has_scheme(out) or not str(spark.conf.get("spark.master", "")).startswith("local"):
        return out
    for name in folders:
        replaceable(Path(out, name))
    return writable_folder(out).resolve()


def replaceable(folder: Path) -> None:
    writable_folder(writable_folder(folder).resolve().parent)
    if folder.exists() and not _held(folder) <= _written(folder):
        raise InputError(f"{folder} holds files that coda-spark did not write. Choose a new or empty folder for --out.")


def _held(folder: Path) -> set[str]:
    return {each.relative_to(folder).as_posix() for each in folder.rglob("*")}


def _written(folder: Path) -> set[str]:
    try:
        return {_MANIFEST, *json.loads((folder / _MANIFEST).read_bytes())["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


@contextmanager
def replacing(parent: Path, names: Collection[str]) -> Iterator[Path]:
    """A scratch folder. Those of these names in it take the place of the parent's, once all are whole."""
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".coda-spark-", dir=parent) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        old.mkdir()
        yield new
        for name in names:
            replaceable(parent / name)  # it may have changed since the run began
            (new / name / _MANIFEST).write_text(json.dumps({"format_version": 1, "files": sorted(_held(new / name))}))
        for name in names:
            if (parent / name).exists():
                (parent / name).rename(old / name)
            try:
                (new / name).rename(parent / name)
            finally:
                if (old / name).exists() and not (parent / name).exists():
                    (old / name).rename(parent / name)


def write_parquet(frame: DataFrame, target: Path | str) -> str:
    """A local folder is replaced only once the new one is whole; any other must not exist yet. Returns its address."""
    with _faults(target):
        if isinstance(target, str):
            frame.write.mode("errorifexists").parquet(target)
            return target
        with replacing(target.parent, [target.name]) as scratch:
            frame.write.parquet(f"file:{scratch / target.name}")
        return f"file:{target}"


def write_together(frames: Mapping[str, DataFrame], texts: Mapping[str, str], target: Path | str) -> None:
    """Parquet folders, and files beside them. The target is as for `write_parquet`."""
    with _faults(target):
        if isinstance(target, str):
            _write_afar(frames, texts, target.rstrip("/"))
            return
        with replacing(target, frames) as scratch:
            for name, frame in frames.items():
                frame.write.parquet(f"file:{scratch / name}")
        write_files(target, texts)


def refuse_existing(spark: SparkSession, target: Path | str) -> None:
    if isinstance(target, str) and (path := _hadoop(spark, target))[0].exists(path[1]):
        raise InputError(f"{target} exists already. Choose a new folder for --out.")


def _write_afar(frames: Mapping[str, DataFrame], texts: Mapping[str, str], target: str) -> None:
    spark, scratch = next(iter(frames.values())).sparkSession, f"{target}.partial-{uuid.uuid4().hex}"
    system, partial = _hadoop(spark, scratch)
    try:
        for name, frame in frames.items():
            frame.write.parquet(f"{scratch}/{name}")
        for name, text in texts.items():
            stream = system.create(_hadoop(spark, f"{scratch}/{name}")[1])
            stream.write(text.encode())
            stream.close()
        refuse_existing(spark, target)
        if not system.rename(partial, _hadoop(spark, target)[1]):
            raise InputError(f"{target} cannot be written. Choose another folder for --out.")
    finally:
        system.delete(partial, True)


def _hadoop(spark: Any, address: str) -> tuple[Any, Any]:
    """The file system and the path. The DataFrame API can neither rename a folder nor write one plain file."""
    path = spark._jvm.org.apache.hadoop.fs.Path(address)
    return path.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf()), path


def _faults(target: Path | str) -> AbstractContextManager[None]:
    return input_faults(f"{target} cannot be written", "Check the input, and choose a new folder for --out.")
