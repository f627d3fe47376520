"""Outcomes that were censored or are missing get a doubly robust stand-in, so that every later step sees whole ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from coda_spark.checks.follow_up import about_unfollowed
from coda_spark.data.encoding import SEEN, Encoding
from coda_spark.data.recording import CENSORED, UNKNOWN
from coda_spark.data.samples import Sample
from coda_spark.data.survey import Survey
from coda_spark.inference.censoring import Censoring, Completed
from coda_spark.inference.drop_out import DropOut
from coda_spark.inference.rows import Rows
from coda_spark.stages import stage

Step = Callable[[Rows], Completed]


class Completion(NamedTuple):
    primary: Sample
    warnings: list[str]


def completed(found: Survey, primary: Sample) -> Completion:
    """Censoring comes first, so that a row with no time at all can then count as a drop-out."""
    settings, recording = found.settings, primary.profile.recording
    if not settings.horizon and not recording.total(UNKNOWN):
        return Completion(primary, [])
    trainer, rows = found.trainer(settings.folds), primary.training
    steps: list[Step] = []
    warnings: list[str] = []

    def take(step: Step, subject: str) -> Rows:
        steps.append(step)
        done = step(rows)
        warnings.extend(about_unfollowed(done.followed, rows.mass, subject))
        return replace(rows, y=done.y, seen=done.seen)

    with stage("training"):
        if settings.horizon:
            survival, censors = settings.measure == "survival", recording.total(CENSORED) > 0
            censoring = Censoring.of(trainer, rows, settings.horizon, survival=survival, censors=censors)
            rows = take(censoring, "being followed to the horizon")
        if recording.total(UNKNOWN):
            rows = take(DropOut.of(trainer, rows, settings.intermediates), f"having {settings.outcome!r} recorded")
    table = primary.table.mapped(partial(_complete, encoding=found.encoding, steps=steps))
    return Completion(replace(primary, table=table, training=rows), warnings)


def _complete(batch: pd.DataFrame, encoding: Encoding, steps: Sequence[Step]) -> pd.DataFrame:
    for step in steps:
        done = step(encoding.rows(batch))
        batch = batch.assign(**{"y": done.y, SEEN: done.seen})
    return batch
