"""A source of a job, or of a site, whose rows a study builds from raw tables."""

import math
import os
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from pyspark.sql import SparkSession

from coda_spark.cli.building import (
    BuiltCohort,
    between_sources,
    build,
    for_cohorts,
    in_utc,
    needs_catalog,
    paths_of,
    refuse_both_mimics,
    tuned,
)
from coda_spark.cohorts.attrition_file import Counts
from coda_spark.cohorts.queries import refuse_unbuildable
from coda_spark.cohorts.roles import roles_of
from coda_spark.cohorts.source import RawSource, read_source
from coda_spark.cohorts.study import Study
from coda_spark.cohorts.study_file import read_study
from coda_spark.engine.session import is_connect
from coda_spark.errors import InputError, nearest
from coda_spark.federation.remote import SITE
from coda_spark.io.readers.columns import Wanted, folded
from coda_spark.io.readers.reading import Read, narrowed
from coda_spark.io.readers.source_spec import SourceSpec
from coda_spark.io.readers.spark_reader import SparkReader
from coda_spark.io.readers.spark_rows import SparkRows
from coda_spark.paths import local_path
from coda_spark.schemas.settings import PRIMARY, Settings
from coda_spark.schemas.toml_files import Fetched, Toml, folders_of

FORM = "study"


@dataclass(frozen=True, kw_only=True)
class StudySpec(SourceSpec):
    study: Study
    raw: RawSource
    notes: Sequence[str] = ()

    def study_for(self, names: Collection[str]) -> Study:
        """Return the study with only the columns that these names need: an auxiliary site may lack the outcome."""
        own = {new: old for old, new in self.rename.items()}
        needed = {own.get(name, name).lower() for name in names}
        kept = set()
        for column in reversed(self.study.columns.values()):
            if self.where or needed & {name.lower() for name in (column.name, *column.outputs)}:
                kept.add(column.name)
                needed |= set(map(str.lower, column.difference))
        columns = {name: column for name, column in self.study.columns.items() if name in kept}
        study = self.study.model_copy(update={"columns": columns})
        refuse_unbuildable(study, self.raw.database, f"{self.name}, from {self.location}")
        return study


@dataclass(frozen=True)
class NamedStudy:
    """The study that a job file or a site's file names."""

    study: Study
    path: Path
    named_in: Path | Fetched

    @classmethod
    def at(cls, stated: object, named_in: Path | Fetched) -> Self:
        if not isinstance(stated, str) or (local := local_path(stated)) is None:
            raise InputError(f'{named_in}: study is a file on the driver. Write it as study = "study.toml".')
        path = folders_of(named_in)[1] / os.path.expanduser(local)
        return cls(read_study(path), path, named_in)

    def completed(self, job: Toml) -> tuple[Toml, list[str]]:
        """Return the job with the roles and the sources that it leaves to the study, and warnings about those roles."""
        roles = roles_of(self.study, job, str(self.path))
        for role in ("treatment", "outcome"):
            if role not in roles.settings | job:
                raise InputError(
                    f'{self.path}: no column is the {role}. Give one role = "{role}", or name it in the job.'
                )
        if "event" in roles.settings and "horizon" not in job:
            raise InputError(
                f"{self.path}, columns.{roles.settings['outcome']}: follow-up may cut this time short, so as an "
                "outcome it needs a horizon. Set horizon in the job, in days."
            )
        self._refuse_endless(roles.settings.get("outcome"))
        primary = job.get(PRIMARY, {})
        others: Toml = {}
        if self.holds(primary) and not _is_raw(primary):
            taken = primary.get("source", next(iter(self.study.sources), None))
            others = {name: {} for name in self.study.sources if name != taken}
        return roles.settings | {PRIMARY: primary, "auxiliary": others} | job, roles.warnings

    def _refuse_endless(self, outcome: str | None) -> None:
        """Refuse an outcome over the whole of a person's observation. Over the whole of a stay, it means something."""
        column = self.study.columns.get(outcome or "")
        is_endless = column and column.follow_up and column.window and column.window[1] == math.inf
        if column and is_endless and column.kind in ("any", "count", "sum") and self.study.entry.index_events:
            raise InputError(
                f"{self.path}, columns.{outcome}: its window closes with each patient's follow-up, so the arm that "
                'is followed for longer would seem to have more events. Give window an end, such as "365d".'
            )

    def for_a_fit(self, sources: Sequence[SourceSpec], settings: Settings, notes: Sequence[str]) -> list[SourceSpec]:
        """Return the sources, having refused any that cannot be built. The first that is built carries the `notes`."""
        shared = [name for name in settings.shared_columns if name != settings.id]
        noted: list[SourceSpec] = []
        for spec in sources:
            if isinstance(spec, StudySpec):
                own = [*settings.primary_columns, *settings.site_columns] if spec.name == PRIMARY else []
                spec.study_for([*shared, *own])
                _refuse_repeat(spec, noted)
                outcomes = [name for name in spec.study.columns if folded(name) == folded(settings.outcome)]
                noted.append(replace(spec, notes=notes, study=spec.study.with_times(outcomes)))
                notes = ()
            else:
                noted.append(spec)
        return noted

    @staticmethod
    def holds(section: object) -> bool:
        """Return whether the study builds this source, which is otherwise a prepared table."""
        return isinstance(section, dict) and (_is_raw(section) or not section.keys() & {"path", "table", "url"})

    def spec(self, shared: SourceSpec, section: Toml) -> StudySpec:
        """Return one source of a job. `shared` has the keys that any source may have, and `section` the others."""
        name, sources = shared.name, self.study.sources
        if _is_raw(section):
            raw = read_source(name, section, self.study, self.named_in, name)
        else:
            if strays := [key for key in section if key != "source"]:
                raise InputError(
                    f"{name}: {strays[0]} does not go with a source of the study. Give its layout too, or leave it out."
                )
            first = next(iter(sources), "") if name == PRIMARY or (name == SITE and len(sources) == 1) else name
            if not isinstance(chosen := section.get("source", first), str) or chosen not in sources:
                raise InputError(
                    f"{name}: {self.path} has no source {chosen!r}. Name one as source, or give a layout and a path "
                    f"here. {nearest(str(chosen), sources)}"
                )
            where = f"{self.path}, [sources.{chosen}]"
            raw = read_source(chosen, sources[chosen], self.study, self.path, where).model_copy(update={"name": name})
        place = raw.path or (raw.jdbc.location.strip() if raw.jdbc else "in the catalog")
        stated: Toml = vars(shared) | {"location": f"{self.path}, {place}", "form": FORM}
        return StudySpec(**stated, study=self.study, raw=raw)


def _refuse_repeat(spec: StudySpec, earlier: Sequence[SourceSpec]) -> None:
    for other in earlier:
        if isinstance(other, StudySpec) and other.name == PRIMARY and not (spec.where or other.where):
            refuse_both_mimics(other.raw, spec.raw, "Leave one out, or give one a where that removes those patients.")
        is_same = isinstance(other, StudySpec) and other.raw.location == spec.raw.location
        if is_same and (not spec.where or not other.where or spec.where == other.where):
            raise InputError(
                f"{spec.name} is built from the same tables as {other.name}, so its patients would count twice. Name "
                "another source, or divide them with a where in each."
            )


def _unfound_concept(study: Study, names: Collection[str], counts: Counts) -> str:
    """Return a concept behind the columns of these lower-case names that matched no row, or empty text."""
    columns = (each for each in study.columns.values() if any(name.lower() in names for name in each.outputs))
    measures = (each for column in columns for each in column.measures if not (each.part_of or each.concept.parts))
    return next((each.concept.name for each in measures if not counts["concepts"].get(each.name, {}).get("found")), "")


def _is_raw(section: Toml) -> bool:
    return "layout" in section or "mapping" in section


def raw_places(specs: Sequence[SourceSpec]) -> tuple[list[str], bool]:
    """Return where the studies' tables are, and whether any is in the catalog."""
    sources = [spec.raw for spec in specs if isinstance(spec, StudySpec)]
    return paths_of(sources), needs_catalog(sources)


@dataclass(frozen=True)
class StudyReader:
    """`SparkReader`, which also builds cohorts. They stay in Spark's cache until `cleanup` closes."""

    spark: SparkSession
    cleanup: ExitStack
    compared: bool  # there are several
    _built: dict[str, BuiltCohort] = field(default_factory=dict)
    _studies: dict[str, tuple[Study, str]] = field(default_factory=dict)  # as built, with any `outcome_fault`

    def read(self, spec: SourceSpec, wanted: Wanted) -> Read:
        if not isinstance(spec, StudySpec):
            return SparkReader(self.spark).read(spec, wanted)
        if spec.name not in self._built:  # a job that turns to its outcome's time reads the same columns again
            self._build_what_can_be(spec, wanted)
        built, (study, outcome_fault) = self._built[spec.name], self._studies[spec.name]
        attrition = built.counts | {"design": study.name, "windows": study.hours_from_admission}
        return replace(
            narrowed(SparkRows(built.rows, built.counts["patients"]), spec, wanted),
            origin={"location": spec.location, "format": FORM, "where": spec.where, "attrition": attrition},
            notes=built.warnings,
            labels=study.labels.only(study.names),
            outcome_fault=outcome_fault,
        )

    def _build_what_can_be(self, spec: StudySpec, wanted: Wanted) -> None:
        """Build the cohort, and leave out an auxiliary source's outcome if its database cannot give that."""
        fault, required = "", [name for name in wanted.names if name not in wanted.spare]
        try:
            study = spec.study_for(wanted.names)
            self._built[spec.name] = self._build(spec, study)
        except InputError as refusal:
            if not wanted.spare:
                raise
            study, fault = spec.study_for(required), f"it could not be built. {refusal}"
            self._built[spec.name] = self._build(spec, study)
        built, spare = self._built[spec.name], set(map(str.lower, wanted.spare))
        # An outcome of stroke or death is another outcome where strokes are not recorded.
        if not fault and (unfound := _unfound_concept(study, spare, built.counts)):
            fault = f"no record there is of the concept {unfound}. If some should be, check its codes and tables."
            others = [each for each in built.warnings if f"The concept {unfound} matches nothing" not in each]
            self._built[spec.name] = replace(built, warnings=others)
        self._studies[spec.name] = study, fault

    def _build(self, spec: StudySpec, study: Study) -> BuiltCohort:
        """Return the source's cohort, which also warns of what comes of comparing it with those built before."""
        self.cleanup.enter_context(for_cohorts(self.spark))
        with ExitStack() as building:
            # The job's other sources keep the session's zone. Only Spark Connect plans the cached rows again.
            (self.cleanup if is_connect(self.spark) else building).enter_context(in_utc(self.spark))
            building.enter_context(tuned(self.spark, [spec.raw]))
            built = build(self.spark, study, [spec.raw], self.cleanup, compared=self.compared)[spec.name]
        before, after = between_sources(self._built), between_sources(self._built | {spec.name: built})
        return replace(built, warnings=[*spec.notes, *built.warnings, *(each for each in after if each not in before)])
