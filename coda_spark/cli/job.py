"""Job files: the settings of a fit, then its sources."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import Field, StrictBool, StrictInt

from coda_spark.cli.source_section import SourceSection, read_source
from coda_spark.data.limits import refuse_oversized
from coda_spark.errors import InputError, nearest
from coda_spark.federation.remote import MIN_COUNT, SITE, Remote
from coda_spark.io.readers.formats import is_file_name
from coda_spark.io.readers.source_spec import AGAINST, RULE, SourceSpec
from coda_spark.paths import has_scheme, literal_path, local_path, located
from coda_spark.schemas.base import Schema, Text
from coda_spark.schemas.migrations.job import migrate
from coda_spark.schemas.setting_types import MissingCodes
from coda_spark.schemas.settings import PRIMARY, Settings, read_settings
from coda_spark.schemas.toml_files import Fetched, Toml, folders_of, overridden, read_toml

if TYPE_CHECKING:
    from coda_spark.cli.study_sources import NamedStudy

JOB_FORMAT = 1
INPUT = "input"  # the name of the source that `apply` reads
_KEYS = SourceSection.model_fields
# `--set` leaves these as text, even where the value would read as a date or a number.
_TEXT_KEYS = _KEYS.keys() - {"rename", "recode", "outcome", "header_line", "value_labels", "partitions"}
_TEXT_KEYS |= {"exchange", "record", "study", "source", AGAINST}


class _RemoteSection(Schema):
    exchange: Text
    wait: StrictBool = True


class _SiteKeys(Schema):
    source: dict[str, Any]
    """The site's table, with the keys of any source."""
    min_count: StrictInt = MIN_COUNT
    """The fewest patients behind anything that the site sends. At least 3."""
    id: Text | None = None
    """The patient's key, if a patient can have several rows. By default, the lead's."""
    record: Text | None = None
    """The folder of the site's secret and its answers, which the lead must not reach."""
    missing_codes: MissingCodes = Field(default={})
    """For any column, under the lead's name for it, codes for unknown that replace the lead's list."""
    labels: dict[str, Any] = Field(default={})
    """For any column, under the lead's name for it, its unit here: `{ bun = { unit = "mg/dL" } }`."""
    share_outcome: StrictBool = False
    """Whether differences between arms in the lead's outcome may leave. If not, its columns are not read."""


@dataclass(frozen=True)
class Job:
    settings: Settings
    sources: Sequence[SourceSpec]  # the primary comes first
    sites: Mapping[str, Remote] = field(default_factory=dict)  # those that keep their rows
    sql: Mapping[str, str] = field(default_factory=dict)  # by its role, each rule that is an expression
    rule_files: Mapping[str, str] = field(default_factory=dict)  # and the address of each that is a rule.json

    def with_rival(self, against: str | None) -> Job:
        """Return the job with this rule to compare with, in place of any that it has. It is an address or SQL."""
        if against is None:
            return self
        if _is_json(against) or has_scheme(against) or os.path.exists(against):
            return replace(self, sql={}, rule_files={AGAINST: against})
        return replace(self, sql={AGAINST: against}, rule_files={})

    def with_rule(self, file: str | None, sql: str | None) -> Job:
        """Return the job with the rule to evaluate, which is one of the two, beside any rival."""
        if file is not None:
            return replace(self, rule_files={RULE: file, **self.rule_files})
        return replace(self, sql={RULE: str(sql), **self.sql})

    @property
    def read_sources(self) -> Sequence[SourceSpec]:
        return self.sources[:1] if self.settings.method == "primary" else self.sources


def read_job(path: Path | Fetched, overrides: Sequence[str] = ()) -> Job:
    """Return the job in this file, after the `key=value` of each of `overrides`."""
    content = migrate(read_toml(path, JOB_FORMAT, overrides, _TEXT_KEYS), str(path))
    known = (*Settings.model_fields, PRIMARY, "auxiliary", "study", AGAINST, "format_version")
    for key in content:
        if key not in known:
            hint = "A source's keys go in its [section]." if key in _KEYS else nearest(key, known)
            raise InputError(f"{path}: there is no setting {key!r}. {hint}")
    against = content.pop(AGAINST, None)
    if not isinstance(against, str | None):
        raise InputError(f"{path}: against must be text in quotes: a SQL expression, or the path of a rule.json.")
    notes: list[str] = []
    if study := _named_study(content, path):
        content, notes = study.completed(content)
    if PRIMARY not in content:
        raise InputError(f"{path} has no primary source. Add a [primary] section with a path or a table.")
    primary, auxiliary = content.pop(PRIMARY), content.pop("auxiliary", {})
    if not isinstance(auxiliary, dict) or PRIMARY in auxiliary or not all(type(s) is dict for s in auxiliary.values()):
        raise InputError(f"{path}: give each auxiliary source a name of its own, as in [auxiliary.site_b].")
    for name in auxiliary:
        if not name.strip() or not name.isprintable():
            raise InputError(f"{path}: a source is named {name!r}. Name it with printable characters.")
    refuse_oversized(_length(content.get("covariates")), _length(content.get("intermediates")), len(auxiliary))
    start, folder = folders_of(path)
    sites = {
        name: _remote(name, auxiliary.pop(name), folder) for name in list(auxiliary) if "exchange" in auxiliary[name]
    }
    sources = [_any_source(name, spec, start, study) for name, spec in {PRIMARY: primary, **auxiliary}.items()]
    for key in ("labels", "missing_codes") if overrides else ():
        if isinstance(by_column := content.get(key), dict):  # an entry for a column that --set left out is no mistake
            left_out = _columns(read_toml(path, JOB_FORMAT)) - _columns(content)
            content[key] = {column: entry for column, entry in by_column.items() if column not in left_out}
    settings = read_settings(content)
    if study:
        sources = study.for_a_fit(sources, settings, notes)
    if against and _is_json(against):
        against = located(against, start)
    return Job(settings, sources, sites).with_rival(against)


def _is_json(text: str) -> bool:
    return text.lower().endswith(".json")


def _named_study(content: Toml, path: Path | Fetched) -> NamedStudy | None:
    if "study" not in content:
        return None
    from coda_spark.cli.study_sources import NamedStudy  # it loads Spark's Python

    return NamedStudy.at(content.pop("study"), path)


def _any_source(name: str, section: Toml, folder: Path | str, study: NamedStudy | None) -> SourceSpec:
    """Return a source that is read from its own table, or one that the job's study builds."""
    if study is None or not study.holds(section):
        return read_source(name, section, folder)
    shared = {key: section[key] for key in ("where", "rename", "recode", "outcome") if key in section}
    own = {key: value for key, value in section.items() if key not in shared}
    return study.spec(read_source(name, shared | {"table": "study"}, folder), own)


def _remote(name: str, section: Toml, folder: Path) -> Remote:
    if others := [key for key in section if key in _KEYS]:
        raise InputError(
            f"{name}: a site that keeps its rows reads them itself, so {others[0]} goes in the site's own file."
        )
    stated = _RemoteSection.read(section, name)
    return Remote(_local_folder(f"{name}: exchange", stated.exchange, folder), wait=stated.wait)


def _local_folder(subject: str, stated: str, folder: Path) -> Path:
    if (path := local_path(stated)) is None:
        raise InputError(f"{subject} is not a local folder. Name one on the driver, and copy its files from there.")
    return folder / os.path.expanduser(path)


@dataclass(frozen=True)
class SiteFile:
    """What a site that keeps its rows states."""

    source: SourceSpec
    min_count: int
    id: str | None
    record: Path | None
    missing_codes: Mapping[str, tuple[str, ...]]  # under the request's names
    share_outcome: bool
    labels: Mapping[str, Any]


def is_site_file(path: Path) -> bool:
    keys = read_toml(path, JOB_FORMAT).keys()
    return bool(keys & {"source", "min_count", "record"}) and not keys & {PRIMARY, "treatment"}


def read_site_file(path: Path, overrides: Sequence[str] = ()) -> SiteFile:
    content = read_toml(path, JOB_FORMAT, overrides, [*_TEXT_KEYS, "id"])
    if study := _named_study(content, path):
        content.setdefault("source", {})
    if "source" not in content:
        raise InputError(f"{path} has no source. Add a [source] section with a path or a table.")
    site = _SiteKeys.read(content, str(path))
    if misplaced := sorted(site.source.keys() & {"min_count", "record", "missing_codes", "labels", "share_outcome"}):
        raise InputError(f"{path}: {misplaced[0]} goes at the top, before [source].")
    _, folder = folders_of(path)
    record = _local_folder(f"{path}: record", site.record, folder) if site.record else None
    source = _any_source(SITE, site.source, folder, study)
    return SiteFile(source, site.min_count, site.id, record, site.missing_codes, site.share_outcome, site.labels)


def _columns(content: Toml) -> set[str]:
    """Return the columns that a job names, however malformed its settings are."""
    roles = [content.get(role) for role in ("covariates", "treatment", "intermediates", "outcome")]
    return {str(name) for role in roles for name in (role if isinstance(role, list) else [role]) if name}


def _length(listed: object) -> int:
    return len(listed) if isinstance(listed, list) else 0


def input_spec(location: str, form: str | None, overrides: Sequence[str] = ()) -> SourceSpec:
    """Return the input of `apply`: a path, a table or a JDBC url, and `key=value` for any other key of a source."""
    if location.lower().startswith("jdbc:"):
        given = {"url": location}
    elif form == "table" or (form is None and _is_table_name(location)):
        given = {"table": location}
    else:
        path = f"file:{literal_path(os.path.abspath(location))}" if os.path.exists(location) else location
        given = {"path": path} | ({"format": form} if form else {})
    spec = overridden(given, overrides, _TEXT_KEYS)
    if "recode" in spec:
        raise InputError(f"{INPUT}: recode is for the treatment, which a rule does not read. Leave it out.")
    return read_source(INPUT, spec, Path.cwd())


def _is_table_name(location: str) -> bool:
    named_like_one = re.fullmatch(r"\w+(\.\w+){0,2}", location) is not None
    is_file = is_file_name(location) or os.path.exists(location)
    return named_like_one and not is_file
