"""The outcome that a request asks for, as data. A site gives it only if its own settings allow that."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from pydantic import Field

from coda_spark.data.dataset import Dataset
from coda_spark.data.layout import Layout
from coda_spark.estimation.outcomes.kinds import outcome_of
from coda_spark.federation.fields import Part, require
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
    missing_codes: dict[str, tuple[str, ...]] = Field(default_factory=dict)

    @staticmethod
    def of(primary: Dataset, settings: Settings) -> OutcomeRequest:
        columns = settings.outcome_columns.values()
        return OutcomeRequest(
            outcome=settings.outcome,
            event=settings.event,
            event_values=settings.event_values,
            horizon=settings.horizon,
            measure=settings.measure,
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
        names = {"outcome", "event", "event_values", "horizon", "measure"}
        return self.model_dump(include=names, exclude_none=True) | {"missing_outcome": "adjust"}

    def added_to(self, layout: Layout, settings: Settings) -> Layout:
        """Return a site's layout with the outcome's columns."""
        kind = outcome_of(settings)
        kinds = layout.kinds | dict.fromkeys(kind.columns, "number")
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
