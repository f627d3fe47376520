"""The guard and overlap, from sums over the scored rows. They decide which sources lend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

from coda_spark.arrays import Ints
from coda_spark.data.study import Sample, Survey
from coda_spark.errors import SourceRefused
from coda_spark.estimates import SourceReport
from coda_spark.fitting.comparing import Probe, about_checks, checks
from coda_spark.fitting.distances import distances
from coda_spark.fitting.overlap import Scales, about_overlap
from coda_spark.inference.lending import MIN_PATIENTS, Lending
from coda_spark.inference.rows import Rows
from coda_spark.inference.scores import Scorer, Scores


@dataclass(frozen=True)
class Inspection:
    """Each is by the name of a sample that was scored."""

    sources: dict[str, SourceReport]
    overlap: dict[str, dict[str, Any]]
    clipped: dict[str, int]
    warnings: list[str]


@dataclass(frozen=True)
class Inspector:
    """Sums a batch of one sample. The primary has a probe for each source, and a source has its own."""

    scales: Scales
    probes: Sequence[Probe]

    def __call__(self, rows: Rows, scores: Scores, units: Ints | None) -> list[Any]:
        pairs = zip(self.probes, scores.evidence, strict=True)
        return [self.scales(rows, scores), *(probe(rows, scores.fitted, evidence, units) for probe, evidence in pairs)]


def inspectors_for(found: Survey, samples: Sequence[Sample]) -> list[Inspector]:
    probes = [Probe.of(found, samples[0], each) for each in samples[1:]]
    by_sample = zip(samples, [probes, *([probe] for probe in probes)], strict=True)
    return [Inspector(Scales.of(found, sample), its_probes) for sample, its_probes in by_sample]


def inspect(
    found: Survey, samples: Sequence[Sample], scorer: Scorer, inspectors: Sequence[Inspector], sums: Sequence[list[Any]]
) -> Inspection:
    result, cautions, evidence = Inspection({}, {}, {}, []), {}, [each[1:] for each in sums]
    for sample, inspector, (weighing, *_) in zip(samples, inspectors, sums, strict=True):
        result.overlap[sample.name] = report = inspector.scales.report(found, weighing)
        result.clipped[sample.name] = weighing.any_clipped
        cautions[sample.name] = list(about_overlap(found, sample, report, weighing.any_clipped))

    thinned = not all(each.complete for each in samples)
    lendings = [each.lending for each in scorer.nuisances.sources]
    pairs = zip(
        lendings, inspectors[0].probes, evidence[0], evidence[1:], distances(found, samples, scorer), strict=True
    )
    for lending, probe, ours, (theirs,), apart in pairs:
        made, reach = checks(found, probe, ours, theirs), int(ours.compared.max())
        used = reach >= MIN_PATIENTS and (not found.settings.guard or all(each.passed for each in made.values()))
        result.sources[lending.name] = SourceReport(used, _lends(found, lending) if used else {}, made, apart)
        result.warnings.extend(about_checks(lending.name, made, used=used, thinned=thinned))
        if reach < samples[0].patients / 10:
            result.warnings.append(
                f"{lending.name} can lend to only {reach:,} primary patients: its own are unlike the primary's, "
                "or the intermediates are missing or follow exactly from the covariates."
            )
    for name, said in cautions.items():
        if name not in result.sources or result.sources[name].used:
            result.warnings.extend(said)
    return result


def _lends(found: Survey, lending: Lending) -> dict[str, list[str]]:
    rows = zip(found.encoding.arms, lending.lends, strict=True)
    return {arm: list(compress(found.settings.intermediates, lends)) for arm, lends in rows}


def require_sources(samples: Sequence[Sample], inspection: Inspection) -> None:
    for sample in samples[1:]:
        report = inspection.sources.get(sample.name, SourceReport(False, {}))
        if not report.used:
            failed = [
                f"it failed the check of {name} ({it.detail})" for name, it in report.checks.items() if not it.passed
            ]
            cause = "; ".join(failed) or "it has too little in common with the primary"
            raise SourceRefused(
                f"{sample.name} cannot lend, and require_sources is on: {cause}. "
                "Mend that source, leave it out, or set require_sources = false to go on without it."
            )
