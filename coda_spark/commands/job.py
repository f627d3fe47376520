"""Job files: the settings of a fit, then its sources."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from coda_spark.cells import label_text
from coda_spark.data.source import PRIMARY
from coda_spark.engine.files import literal_path, located
from coda_spark.errors import InputError, nearest
from coda_spark.settings import NAMES, Settings, read_settings
from coda_spark.toml_files import read_toml

JOB_FORMAT = 1
_SOURCE_KEYS = {"path": str, "table": str, "format": str, "where": str, "rename": dict, "recode": dict}


@dataclass(frozen=True)
class SourceSpec:
    name: str
    location: str
    form: str | None
    where: str | None
    rename: Mapping[str, str]
    recode: Mapping[str, str]


@dataclass(frozen=True)
class Job:
    settings: Settings
    sources: Sequence[SourceSpec]  # the primary comes first


def read_job(path: Path, overrides: Sequence[str] = ()) -> Job:
    content = read_toml(path, JOB_FORMAT, overrides, [key for key, shape in _SOURCE_KEYS.items() if shape is str])
    known = (*NAMES, PRIMARY, "auxiliary", "format_version")
    for key in content:
        if key not in known:
            raise InputError(f"{path}: there is no setting {key!r}. {nearest(key, known)}")
    if PRIMARY not in content:
        raise InputError(f"{path} has no primary source. Add a [primary] section with a path or a table.")
    primary, auxiliary = content.pop(PRIMARY), content.pop("auxiliary", {})
    if not isinstance(auxiliary, dict) or PRIMARY in auxiliary or not all(type(s) is dict for s in auxiliary.values()):
        raise InputError(f"{path}: give each auxiliary source a name of its own, as in [auxiliary.site_b].")
    sources = [_source(name, spec, path.absolute().parent) for name, spec in {PRIMARY: primary, **auxiliary}.items()]
    return Job(read_settings(content), sources)


def _source(name: str, spec: object, folder: Path) -> SourceSpec:
    if not isinstance(spec, dict):
        raise InputError(f"{name} is not a section. Write [{name}], and its path or table below.")
    for key, value in spec.items():
        if key not in _SOURCE_KEYS:
            hint = "Settings go at the top, before any [section]." if key in NAMES else nearest(key, _SOURCE_KEYS)
            raise InputError(f"{name}: a source has no key {key!r}. {hint}")
        if not isinstance(value, _SOURCE_KEYS[key]) or value == "":
            shape = 'a table, such as { old = "new" }' if _SOURCE_KEYS[key] is dict else "text in quotes, not empty"
            raise InputError(f"{name}: {key} must be {shape}.")
    if ("path" in spec) == ("table" in spec):
        raise InputError(f"{name}: give either path or table.")
    if "format" in spec and ("table" in spec or spec["format"] not in ("csv", "parquet")):
        raise InputError(f'{name}: format goes with a path, and is "csv" or "parquet".')
    rename, recode = spec.get("rename", {}), spec.get("recode", {})
    if any(not isinstance(new, str) for new in rename.values()) or any(
        type(v) in (dict, list) for v in recode.values()
    ):
        raise InputError(f"{name}: rename and recode map one name to one value. Put names that hold a dot in quotes.")
    if recode and name == PRIMARY:
        raise InputError(f"{name}: its labels name the arms, so it has no recode. Recode the auxiliary sources to it.")
    location = spec.get("table") or located(spec["path"], literal_path(folder.resolve()))
    form = "table" if "table" in spec else spec.get("format")
    return SourceSpec(name, location, form, spec.get("where"), rename, {k: label_text(v) for k, v in recode.items()})
