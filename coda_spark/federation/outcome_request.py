"""The outcome that a request asks for, as data. A site gives it only if its own settings allow that."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from coda_spark.arrays import Floats
from coda_spark.cells import Kind
from coda_spark.data.dataset import Dataset
from coda_spark.data.encoding import Encoding
from coda_spark.data.layout import Layout
from coda_spark.data.outcome_comparison import Coding, Prognosis
from coda_spark.estimation.outcomes.kinds import outcome_of
from coda_spark.federation.fields import Count, Part, numbers, place_among, require
from coda_spark.federation.study import Study
from coda_spark.schemas.base import Number
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.setting_types import read_missing_codes
from coda_spark.schemas.settings import Settings


class OutcomeRequest(Part):
    """Under a request's key "outcome". Its fields are as the lead's settings of the same names."""

    outcome: str
    event: str | None
    event_values: tuple[str, ...] | None
    horizon: Number | None
    measure: Literal["restricted_mean", "survival", "risk"] | None
    landmarks: dict[str, Number] = Field(default_factory=dict)
    missing_codes: dict[str, tuple[str, ...]] = Field(default_factory=dict)

    @staticmethod
    def of(settings: Settings) -> OutcomeRequest:
        columns = settings.outcome_columns.values()
        return OutcomeRequest(
            outcome=settings.outcome,
            event=settings.event,
            event_values=settings.event_values,
            horizon=settings.horizon,
            measure=settings.measure,
            landmarks=settings.landmarks,
            missing_codes={name: codes for name, codes in settings.missing_codes.items() if codes and name in columns},
        )

    @staticmethod
    def within(request: Json, study: Study) -> OutcomeRequest | None:
        """Return the outcome of a request, or None if an older lead wrote it."""
        if (stored := request.get("outcome")) is None:
            return None
        asked = OutcomeRequest.parse({**stored, "missing_codes": read_missing_codes(stored.get("missing_codes"))})
        require((asked.event is None) == (asked.horizon is None), "the outcome has only one of event and horizon")
        require(asked.missing_codes.keys() <= {*asked.columns}, "the outcome has codes of another column")
        require({*asked.columns}.isdisjoint(study.layout(study.id).names.values()), "a column is repeated")
        return asked

    @property
    def columns(self) -> list[str]:
        return [self.outcome] if self.event is None else [self.outcome, self.event]

    @property
    def settings(self) -> Json:
        """What a site's own `Settings` take from it. A patient without the outcome is adjusted for."""
        names = {"outcome", "event", "event_values", "horizon", "measure", "landmarks"}
        return self.model_dump(include=names, exclude_none=True) | {"missing_outcome": "adjust"}

    def added_to(self, layout: Layout, settings: Settings) -> Layout:
        """Return a site's layout with the outcome's columns."""
        kind = outcome_of(settings)
        kinds: dict[str, Kind] = {**layout.kinds, **dict.fromkeys(kind.columns, "number")}
        return replace(layout, names=layout.names | kind.columns, kinds=kinds, outcome=kind)

    @property
    def words(self) -> str:
        """What it is, for a reviewer."""
        if self.event is None:
            return self.outcome
        marked = f", where {' or '.join(self.event_values)} is the event" if self.event_values else ""
        quantity = {"risk": "whether the event came by", "survival": "whether there was no event by"}
        what = quantity.get(str(self.measure), "the time without the event, up to")
        return f"{what} {self.horizon:,.12g}, from the time {self.outcome} and the status {self.event}{marked}"


@dataclass(frozen=True)
class _Predictor:
    covariate: Annotated[int, place_among("covariates")]
    level: str | None
    coefficient: Annotated[float, numbers(least=-1e100, most=1e100)]


class SentCoding(Part):
    """Under a request's key "coding": the primary's `Coding`, rounded, by which a site checks its own outcome."""

    count: Annotated[Count, Field(gt=0)]
    two_values: Annotated[Floats, numbers(-1, least=-1e30, most=1e30)]
    others: Annotated[float, numbers(least=0, most=1)]
    spreads: Annotated[Floats, numbers(-1, least=1e-100, most=1e100)]
    predictors: list[_Predictor] = Field(max_length=20)
    correlation: Annotated[float, numbers(least=-1, most=1)]

    @staticmethod
    def of(primary: Dataset, study: Study, mask_below: int) -> SentCoding:
        coding, encoding, rows = Coding.of(primary), primary.encoding, primary.training
        predictors, prognosis = [], coding.prognosis
        for (place, code), size in zip(*prognosis[:2], strict=True) if prognosis else ():
            level = None if code is None else encoding.levels[encoding.layout.covariates[place]][int(code)]
            if level is None or level in study.covariates[place].levels:
                predictors.append(_Predictor(place, level, _rounded(size)))
        is_common = all(value in (0, 1) or rows.patients(rows.y == value) >= mask_below for value in coding.two_values)
        return SentCoding(
            count=max(coding.count // mask_below, 1) * mask_below,
            two_values=np.array(coding.two_values * is_common, float),
            others=round(coding.others, 1),
            spreads=np.array(list(map(_rounded, coding.spreads))),
            predictors=predictors,
            correlation=_rounded(prognosis.correlation) if prognosis else 0,
        )

    def at(self, encoding: Encoding) -> Coding:
        """Return it for a site's rows. A level that the site lacks flags none of them."""
        require({len(self.two_values), len(self.spreads)} <= {0, 2}, "coding has the wrong shape")
        columns: list[tuple[int, float | None]] = []
        for each in self.predictors:
            levels = encoding.levels.get(encoding.layout.covariates[each.covariate], ())
            code = levels.index(each.level) if each.level in levels else -1
            columns.append((each.covariate, None if each.level is None else code))
        sizes = np.array([each.coefficient for each in self.predictors])
        prognosis = Prognosis(columns, sizes, self.correlation) if columns else None
        return Coding(self.count, tuple(self.two_values), self.others, tuple(self.spreads), prognosis)


def _rounded(number: float) -> float:
    return float(f"{number:.2g}")
