"""Results to a local folder. A failure leaves what was there as it was."""

import json
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path

from coda_spark.errors import InputError


def has_scheme(path: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path) is not None


def located(path: str, folder: str) -> str:
    """A path from a file in `folder`. A relative one starts there, on the driver's own disk."""
    path = os.path.expanduser(path)
    return path if has_scheme(path) or os.path.isabs(path) else f"file:{os.path.normpath(os.path.join(folder, path))}"


def writable_folder(folder: str | os.PathLike[str]) -> Path:
    """Refuses, without creating anything, a folder that could not be written."""
    if has_scheme(os.fspath(folder)):
        raise InputError(f"{folder} is not a local folder. Write to one on the driver, and copy the files from there.")
    path = Path(folder).absolute()
    existing = next(each for each in (path, *path.parents) if os.path.lexists(each))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{folder} cannot be written, because {existing} is not a writable folder. Choose another.")
    return path


def write_files(folder: str | os.PathLike[str], contents: Mapping[str, str]) -> None:
    """All files are written in full before any is moved into place. Others in the folder are left alone."""
    path = writable_folder(folder)
    path.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".coda-spark-", dir=path) as scratch:
        for name, text in contents.items():
            Path(scratch, name).write_text(text, encoding="utf-8")
        for name in contents:
            Path(scratch, name).replace(path / name)


def json_text(content: object) -> str:
    return json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def literal_path(path: object) -> str:
    """A path that Spark will not take for a pattern."""
    return re.sub(r"[*?\[\]{}\\]", r"\\\g<0>", str(path))
