"""What a request says beside its study: each column's unit, label and typical values, and whom the lead kept."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from pydantic import Field, StrictBool

from coda_spark.arrays import Floats
from coda_spark.cells import label_text
from coda_spark.data.dataset import Dataset
from coda_spark.data.labelling import glossary_of
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.errors import InputError
from coda_spark.federation.comparisons import Clauses, stored_clauses
from coda_spark.federation.fields import Measurement, Part, require
from coda_spark.federation.messages import Message
from coda_spark.federation.study import Study
from coda_spark.federation.typical import Typical
from coda_spark.schemas.glossary import Entry, Glossary, read_glossary
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.settings import Settings
from coda_spark.schemas.units import same_unit, unit_of

_LEAST_IN_A_BLOCK = 3  # patients, whatever mask_below is


class Words(Part):
    """A change to these voids no reply. A request from an earlier release has none."""

    title: str | None = None  # of the study file
    outcome: str | None = None
    direction: Literal["maximize", "minimize"] = "maximize"
    labels: dict[str, Any] = Field(default_factory=dict)
    flags: tuple[str, ...] = ()  # the columns that hold only 0 and 1
    typical: dict[str, tuple[Measurement, Measurement, Measurement]] = Field(default_factory=dict)
    kept: tuple[Clauses, ...] = ()  # all of which the lead's own patients meet
    kept_by: tuple[str, ...] = ()  # likewise, in the lead's text
    kept_by_more: StrictBool = False  # whether it has conditions that it does not send


class _Stored(Part):
    units: dict[str, str] = Field(default_factory=dict)
    words: Words = Words()


class Checked(Part):
    """What a reply says of the site's check, if its request stated `units`."""

    units: dict[str, str] = Field(default_factory=dict)  # those that the site states
    unlike: tuple[str, ...] = ()  # the columns whose values look like another unit's, and that the site vouches for


@dataclass(frozen=True)
class Protocol:
    units: dict[str, str]
    words: Words
    glossary: Glossary

    @staticmethod
    def of(primary: Dataset, study: Study, settings: Settings) -> Protocol:
        source, layout = primary.source, primary.encoding.layout
        glossary = glossary_of(settings, source, primary.profile, layout)
        columns = dict(numeric_columns(primary, primary.training))
        units = {name: stated_unit(name, settings.labels, source.labels) for name in settings.labelled_columns}
        patients = max(settings.mask_below, _LEAST_IN_A_BLOCK)
        flags = [name for name, values in columns.items() if _is_flag(values, patients)]
        typical = {name: Typical.of(values, patients) for name, values in columns.items() if name not in flags}
        entries = {
            name: replace(entry, unit=None, values=_named_values(name, entry, study, columns.get(name), patients))
            for name, entry in glossary.entries.items()
        }
        words = Words(
            title=source.selection.study,
            outcome=settings.outcome,
            direction=settings.direction,
            labels={name: entry.to_json() for name, entry in entries.items() if entry != Entry()},
            flags=tuple(flags),
            typical={name: each for name, each in typical.items() if each},
            **_whom_the_lead_kept(primary, study, settings),
        )
        return Protocol._with({name: unit for name, unit in units.items() if unit}, words)

    @staticmethod
    def read(request: Message) -> Protocol:
        with request.understood():
            stored = _Stored.parse(request.content)
            require(
                all(list(each) == sorted(each) for each in stored.words.typical.values()), "typical is not in order"
            )
            return Protocol._with(stored.units, stored.words)

    @staticmethod
    def _with(units: dict[str, str], words: Words) -> Protocol:
        labels = read_glossary(words.labels)
        # A label that ends with its unit would say it twice.
        apart = {name: Entry(unit=unit) for name, unit in units.items() if not unit_of(labels[name])}
        return Protocol(units, words, labels.over(Glossary(apart)).with_flags(words.flags))

    def to_json(self) -> Json:
        return {"units": self.units, "words": self.words.model_dump(mode="json", by_alias=True, exclude_defaults=True)}

    def typical(self, column: str) -> Typical | None:
        return Typical(*self.words.typical[column]) if column in self.words.typical else None

    def warnings_of(self, request: Message, reply: Message) -> Iterator[str]:
        """Yield what the lead should know of a site's check. It may have stated a unit since the site answered."""
        site = request.content["site"]
        if "checked" not in reply.content:
            if request.content.get("units"):
                yield f"{site} runs an earlier release, which checks no units. Ask it whether its units are the lead's."
            return
        with reply.understood():
            checked = Checked.parse(reply.content["checked"])
        for name, theirs in checked.units.items():
            if name in self.units and not same_unit(self.units[name], theirs):
                raise InputError(
                    f"{site} has {name!r} in {theirs!r:.40}, and the primary in {self.units[name]!r}. Have the site "
                    f"convert it, remove {reply.path.name} there and here, and have it answer again."
                )
        for name in checked.unlike:
            yield (
                f"{site} states that {name!r:.80} is in {checked.units.get(name)!r:.40}, but its values look as if "
                "they were in another unit than the primary's. Check that both record it alike."
            )


def stated_unit(column: str, own: Glossary, from_files: Glossary) -> str | None:
    """Return a column's unit from the setting `labels`, or else from the files. Empty text sets theirs aside."""
    return None if own[column].unit == "" else unit_of(own[column]) or unit_of(from_files[column])


def numeric_columns(dataset: Dataset, rows: Rows) -> Iterator[tuple[str, Floats]]:
    """Yield the name of each covariate and intermediate that is no text, with one value for each patient."""
    layout, each = dataset.encoding.layout, rows[one_row_each(rows.unit)]
    inners = [*layout.covariates, *layout.intermediates]
    for inner, values in zip(inners, [*each.x.T, *each.m.T], strict=True):
        if layout.kinds[inner] != "text":
            yield layout.names[inner], values[~np.isnan(values)]


def _is_flag(values: Floats, patients: int) -> bool:
    """A few patients with another value must not decide it."""
    zeros, ones = np.sum(values == 0), np.sum(values == 1)
    return bool(min(zeros, ones) >= patients and len(values) - zeros - ones < patients)


def _named_values(name: str, entry: Entry, study: Study, values: Floats | None, patients: int) -> dict[str, str]:
    """Return the names of a column's values, less any that would show that a few patients have that value."""
    is_outcome = name not in (*study.names, *study.intermediates, study.treatment)
    if not entry.values or name == study.treatment or (is_outcome and entry.values.keys() == {"0", "1"}):
        return dict(entry.values)
    if values is None:
        known = {level for each in study.covariates if each.name == name for level in each.levels}
        known |= study.criterion.levels(name) if study.criterion else set()
        return {level: word for level, word in entry.values.items() if level in known}
    held, counts = np.unique(values, return_counts=True)
    if counts.min(initial=patients) < patients:  # a threshold can be told by names only if every value has one
        return {}
    return {value: entry.values[value] for value in map(label_text, held.tolist()) if value in entry.values}


def _whom_the_lead_kept(primary: Dataset, study: Study, settings: Settings) -> dict[str, Any]:
    selection = primary.source.selection
    if not (selection.where or selection.conditions):
        return {"kept_by": tuple(selection.steps)}
    from coda_spark.federation.lead_selection import told_of  # sqlglot is slow to import

    told = told_of(primary, study, settings)
    kept = tuple(map(stored_clauses, told.criteria))
    return {"kept": kept, "kept_by": tuple(told.texts), "kept_by_more": told.is_partial}
