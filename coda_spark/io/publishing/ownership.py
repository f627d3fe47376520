"""Whether this product wrote what a run would replace."""

import json
import uuid
from collections.abc import Sequence
from typing import Any

from coda_spark.errors import InputError
from coda_spark.io.publishing.stores import Store

TABLES, FIGURES = "report-tables", "report-figures"  # a user's own folder may well hold "tables" and "figures"
EVALUATION_FILES = (TABLES, FIGURES, "report.html", "result.json")
MODEL_FILES = ("rule.json", "rule.sql", *EVALUATION_FILES)
MANIFEST = "_coda_spark.json"  # Parquet readers skip names that start with an underscore
STREAM_LOG = "_spark_metadata"  # is there only while a run switches the files
_THUMBNAILS = {".DS_Store", "Thumbs.db"}  # a file manager leaves these in any folder that it shows


def sign(store: Store, folder: str) -> None:
    """Lists the folder's files in it, so that a later run can tell them from any that were added."""
    manifest = {
        "format_version": 1,
        "run": uuid.uuid4().hex,
        "files": sorted(_paths_within(store, folder) - {MANIFEST}),
    }
    store.write(f"{folder}/{MANIFEST}", json.dumps(manifest).encode())


def manifest_of(store: Store, folder: str) -> dict[str, Any]:
    """Returns the folder's manifest, or an empty one if it has none or that names a file outside the folder."""
    manifest = json_in(store, f"{folder}/{MANIFEST}")
    files = manifest.get("files")
    is_sound = isinstance(files, list) and all(isinstance(each, str) and ".." not in each.split("/") for each in files)
    return manifest if is_sound else {}


def is_ours(store: Store, folder: str) -> bool:
    """Returns whether the folder is absent, is empty, or holds only what its manifest lists."""
    if not store.is_folder(folder):
        return not store.exists(folder)
    listed = manifest_of(store, folder).get("files")
    return _paths_within(store, folder) <= (set() if listed is None else {MANIFEST, *listed})


def refuse_foreign(store: Store, folder: str, names: Sequence[str]) -> None:
    """Refuses to replace these entries of the folder, or with no names all of it, unless this product wrote them.

    A folder shows that by its manifest. A plain file is ours if the last of `names`, a record or a folder, is.
    """
    if not names and not is_ours(store, folder):
        raise InputError(f"{folder} holds files that coda-spark did not write. Choose a new or empty folder for --out.")
    for path in (f"{folder}/{name}" for name in names):
        if store.is_folder(path):
            refuse_foreign(store, path, ())
        elif store.exists(path) and not _is_our_file(store, f"{folder}/{names[-1]}", path):
            raise InputError(
                f"{path} would be replaced, and coda-spark did not write it. Move it, or choose another folder."
            )


def _is_our_file(store: Store, record_path: str, path: str) -> bool:
    if store.is_folder(record_path):
        return store.exists(f"{record_path}/{MANIFEST}")
    record = json_in(store, record_path)
    if record.get("kind") == "evaluation" and path.endswith(("/rule.json", "/rule.sql")):
        return False  # an evaluation writes no rule, so this one is the user's
    return "format_version" in record and ("version" in record or "versions" in record)


def _paths_within(store: Store, folder: str) -> set[str]:
    held = set()
    for name in set(store.entries(folder)) - _THUMBNAILS:
        inside = _paths_within(store, f"{folder}/{name}") if store.is_folder(f"{folder}/{name}") else ()
        held |= {name, *(f"{name}/{each}" for each in inside)}
    return held


def json_in(store: Store, path: str) -> dict[str, Any]:
    """Returns the file's JSON object, or an empty one if it is absent or holds anything else."""
    try:
        content = json.loads(store.read(path))
    except (FileNotFoundError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}
