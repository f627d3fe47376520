"""What every request states: the columns, the arms and the levels, and a digest of the primary's rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from coda_spark.arrays import Floats
from coda_spark.cells import Kind
from coda_spark.data.criterion import Criterion
from coda_spark.data.dataset import Dataset
from coda_spark.data.encoding import Encoding
from coda_spark.data.layout import Layout
from coda_spark.data.limits import MAX_COVARIATES, MAX_INTERMEDIATES
from coda_spark.data.refusals import MAX_ARMS
from coda_spark.federation.comparisons import Clauses, applies_to, criterion_of, stored_clauses
from coda_spark.federation.fields import Part, require
from coda_spark.federation.fingerprints import Fingerprint
from coda_spark.federation.formats import in_format_1
from coda_spark.policy.rule_features import commonest_first, patients_by_level
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.setting_types import read_missing_codes
from coda_spark.schemas.settings import Settings

MOST_LEVELS = 250  # of one covariate


@dataclass(frozen=True)
class Covariate:
    name: str
    kind: Annotated[Kind, Field(alias="type")]
    levels: Annotated[tuple[str, ...], Field(max_length=MOST_LEVELS)] = ()  # of text. Any other has the next code


class Study(Part):
    covariates: tuple[Covariate, ...] = Field(min_length=1, max_length=MAX_COVARIATES)
    treatment: str
    arms: tuple[str, ...] = Field(min_length=2, max_length=MAX_ARMS)
    intermediates: tuple[str, ...] = Field(max_length=MAX_INTERMEDIATES)
    id: str | None
    primary: str  # the digest of its rows
    weight: str | None = None
    missing_codes: dict[str, tuple[str, ...]] = Field(default_factory=dict)  # the lead's
    eligible: Clauses = ()  # with none, everyone is

    @staticmethod
    def of(primary: Dataset, settings: Settings) -> Study:
        """Return the lead's study. The name of a rare level is a patient's value, so it is left out."""
        layout = primary.encoding.layout
        covariates = []
        for inner in layout.covariates:
            patients = patients_by_level(primary, inner) if layout.kinds[inner] == "text" else {}
            common = [level for level in commonest_first(patients) if patients[level] >= settings.mask_below]
            covariates.append(Covariate(layout.names[inner], layout.kinds[inner], tuple(sorted(common[:MOST_LEVELS]))))
        shared = settings.shared_columns
        return Study(
            covariates=tuple(covariates),
            treatment=settings.treatment,
            arms=primary.encoding.arms,
            intermediates=settings.intermediates,
            id=settings.id,
            primary=Fingerprint.of(primary.table, primary.encoding).digest,
            weight=settings.weight,
            missing_codes={name: codes for name, codes in settings.missing_codes.items() if codes and name in shared},
            eligible=stored_clauses(layout.eligible),
        )

    @staticmethod
    def from_json(stored: Json) -> Study:
        study = Study.parse({**stored, "missing_codes": read_missing_codes(stored.get("missing_codes"))})
        columns = [*study.names, study.treatment, *study.intermediates, *filter(None, (study.id, study.weight))]
        lists = [columns, study.arms, *(each.levels for each in study.covariates)]
        require(all(len(set(each)) == len(each) for each in lists), "a column, arm or level is repeated")
        require(applies_to(study.eligible, study.kinds), "who is eligible depends on another column")
        return study

    def to_json(self) -> Json:
        """Return the study without any key that it does not use. Its digest, and a site's noise, depend on that."""
        stored = super().to_json()
        for covariate in stored["covariates"]:
            if covariate["type"] != "text":
                del covariate["levels"]
        return {key: held for key, held in stored.items() if held or key in in_format_1(stored)}

    @property
    def sizes(self) -> dict[str, int]:
        """The lengths that the arrays of this study's messages name in their shapes."""
        sizes = {"covariates": len(self.covariates), "intermediates": len(self.intermediates), "arms": len(self.arms)}
        return sizes | {"columns": sizes["covariates"] + sizes["intermediates"], "arms_and_any": sizes["arms"] + 1}

    @property
    def names(self) -> list[str]:
        return [covariate.name for covariate in self.covariates]

    @property
    def kinds(self) -> dict[str, Kind]:
        return {covariate.name: covariate.kind for covariate in self.covariates}

    @property
    def criterion(self) -> Criterion | None:
        return criterion_of(self.eligible) if self.eligible else None

    def layout(self, id_column: str | None) -> Layout:
        """Return the columns that every site reads. The outcome is not among them."""
        names = {f"x{place}": name for place, name in enumerate(self.names)}
        kinds: dict[str, Kind] = {f"x{place}": each.kind for place, each in enumerate(self.covariates)}
        for place, name in enumerate(self.intermediates):
            names[f"m{place}"], kinds[f"m{place}"] = name, "number"
        if self.weight is not None:
            names["w"], kinds["w"] = self.weight, "number"
        names |= {"a": self.treatment} | ({} if id_column is None else {"id": id_column})
        return Layout(names, kinds, {}, frozenset(), eligible=self.criterion)

    def coder(self, encoding: Encoding) -> LevelCoder:
        tables = {}
        for place, (inner, covariate) in enumerate(zip(encoding.layout.covariates, self.covariates, strict=True)):
            if covariate.kind == "text":
                codes = {level: code for code, level in enumerate(covariate.levels)}
                tables[place] = np.array([*(codes.get(level, len(codes)) for level in encoding.levels[inner]), np.nan])
        return LevelCoder(tables)


@dataclass(frozen=True)
class LevelCoder:
    """Turns one sample's own codes for text into the study's, which lead and sites share."""

    tables: dict[int, Floats]  # for each text covariate: the study's code for each of the sample's, and last NaN

    def __call__(self, x: Floats) -> Floats:
        shared = x.copy(order="F") if self.tables else x
        for place, table in self.tables.items():
            shared[:, place] = table[np.nan_to_num(x[:, place], nan=-1).astype(np.int64)]
        return shared
