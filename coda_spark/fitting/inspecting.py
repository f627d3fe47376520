"""One pass over each scored table, for the guard and for overlap. It decides which sources lend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from coda_spark.arrays import add_each
from coda_spark.data.study import Survey
from coda_spark.errors import InputError
from coda_spark.estimates import SourceReport
from coda_spark.fitting.comparing import Probe, about_checks, checks
from coda_spark.fitting.distances import distances
from coda_spark.fitting.overlap import Scales, about_overlap
from coda_spark.fitting.scoring import Scored, units_of
from coda_spark.inference.lending import MIN_PATIENTS, Lending
from coda_spark.inference.scores import Scorer


@dataclass(frozen=True)
class Inspection:
    """Each is by the name of a sample that was scored."""

    sources: dict[str, SourceReport]
    overlap: dict[str, dict[str, Any]]
    clipped: dict[str, int]
    warnings: list[str]


def inspect(found: Survey, scored: Sequence[Scored], scorer: Scorer) -> Inspection:
    primary, result = scored[0], Inspection({}, {}, {}, [])
    probes, evidence, cautions = [Probe.of(found, primary, each) for each in scored[1:]], [], {}
    for each, its_probes in zip(scored, [probes, *([probe] for probe in probes)], strict=True):
        sample, scales = each.sample, Scales.of(found, each)
        summarise = partial(_sums, scales=scales, probes=its_probes, clustered=sample.clustered)
        broken, weighing, *sums = each.table.reduce(summarise, add_each, whole_keys=sample.clustered) or []
        if broken:
            raise InputError(f"{sample.name}: a learner predicted values that are not finite. Change learners.")
        result.overlap[sample.name], result.clipped[sample.name] = scales.report(found, weighing), weighing.any_clipped
        cautions[sample.name] = list(about_overlap(found, sample, result.overlap[sample.name], weighing.any_clipped))
        evidence.append(sums)

    thinned = not all(each.sample.complete for each in scored)
    lendings = [each.lending for each in scorer.nuisances.sources]
    pairs = zip(lendings, probes, evidence[0], evidence[1:], distances(found, scored, scorer), strict=True)
    for lending, probe, ours, (theirs,), apart in pairs:
        made, reach = checks(found, probe, ours, theirs), int(ours.compared.max())
        used = reach >= MIN_PATIENTS and (not found.settings.guard or all(each.passed for each in made.values()))
        result.sources[lending.name] = SourceReport(used, _lends(found, lending) if used else {}, made, apart)
        result.warnings.extend(about_checks(lending.name, made, used=used, thinned=thinned))
        if reach < primary.sample.patients / 10:
            result.warnings.append(
                f"{lending.name} can lend to only {reach:,} primary patients: its own are unlike the primary's, "
                "or the intermediates are missing or follow exactly from the covariates."
            )
    for name, said in cautions.items():
        if name not in result.sources or result.sources[name].used:
            result.warnings.extend(said)
    return result


def _sums(batch: pd.DataFrame, scales: Scales, probes: Sequence[Probe], clustered: bool) -> list[Any]:
    """Whether a score is not finite, and the sums. An error raised on an executor would lose its type."""
    finite = bool(np.isfinite(batch[scales.columns.names].to_numpy(float)).all())
    batch = batch if finite else batch.assign(**dict.fromkeys(scales.columns.names, 0.0))
    return [int(not finite), scales(batch), *(probe(batch, units_of(batch, clustered)) for probe in probes)]


def _lends(found: Survey, lending: Lending) -> dict[str, list[str]]:
    rows = zip(found.encoding.arms, lending.lends, strict=True)
    return {arm: list(compress(found.settings.intermediates, lends)) for arm, lends in rows}
