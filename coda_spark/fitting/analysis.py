"""The passes of a fit, in order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from coda_spark.data.source import Source
from coda_spark.data.study import gather, survey
from coda_spark.fitting import given
from coda_spark.fitting.assembly import Findings, Honest
from coda_spark.fitting.honest import held_out_blocks, in_sequence
from coda_spark.fitting.inspecting import require_sources
from coda_spark.fitting.learning import Learned, learn
from coda_spark.fitting.scored import Scored, borrowing_from
from coda_spark.fitting.scoring import score
from coda_spark.fitting.space import Space
from coda_spark.fitting.thinning import possible_bias
from coda_spark.fitting.training import lendings, train
from coda_spark.fitting.valuing import Assignment, Request, Valuation, value
from coda_spark.inference.rows import BLOCKS
from coda_spark.results import Evaluation, Model
from coda_spark.settings import Settings
from coda_spark.stages import stage
from coda_spark.threads import one_native_thread


@contextmanager
def analyse(
    settings: Settings, sources: Sequence[Source], rule: given.GivenRule | None = None, *, searching: bool = True
) -> Iterator[Analysis]:
    """Profile, encode, train, score and check. The scored tables live until the context closes."""
    with ExitStack() as cleanup:
        with stage("profiling"):
            found = survey(settings, sources, cleanup)
        locate, assignment = (None, None) if rule is None else given.prepare(rule, found)
        with stage("sampling"):
            samples = gather(found, cleanup, locate)
            if rule is not None:
                given.refuse_unassigned(samples, found)
        space = Space.of(found, samples) if searching else None
        lent = lendings(samples, len(found.labels))
        with stage("training"):
            import sklearn  # noqa: F401  (loads OpenMP, which can be limited only once it is loaded)

            cleanup.enter_context(one_native_thread())
            lenders, scorer = train(found, samples, lent)
        with stage("scoring"):
            scored, inspection = score(found, lenders, scorer, space.features if space else None, cleanup)
        if settings.require_sources:
            require_sources(samples, inspection)
        used = borrowing_from(scored, [name for name, source in inspection.sources.items() if source.used])
        bias = possible_bias(samples[0], scorer, settings.folds)
        findings = Findings(found, sources, samples, lent, inspection, scorer.nuisances.outcome_centre, bias)
        yield Analysis(findings, used, space, rule, assignment)


class Fit(NamedTuple):
    model: Model
    valuation: Valuation  # behind `model.value`
    earlier: Sequence[Learned]  # the rules behind the honest values


@dataclass(frozen=True)
class Analysis:
    findings: Findings
    scored: Sequence[Scored]  # the primary, and the sources that lend
    space: Space | None
    rule: given.GivenRule | None
    assignment: Assignment | None

    def fit(self) -> Fit:
        assert self.space is not None
        blocks = held_out_blocks(self.scored[0].sample) if self.space.settings.honest else ()
        with stage("searching"):
            *earlier, learned = learn(self.space, self.scored, [*blocks, BLOCKS])
        requests = [
            Request(Assignment.of(learned.rule), borrow=True),
            Request(Assignment.of(learned.baseline), borrow=False),
        ]
        if blocks:
            requests += [
                Request(in_sequence(blocks, [each.rule for each in earlier]), borrow=True, gains=True),
                Request(in_sequence(blocks, [each.baseline for each in earlier]), borrow=False),
            ]
        final, baseline, *held_out = self._value(requests)
        model = self.findings.model(learned, final, baseline, Honest(*held_out) if held_out else None)
        return Fit(model, final, earlier)

    def evaluate(self) -> tuple[Evaluation, Valuation]:
        assert self.rule is not None
        assert self.assignment is not None
        final, baseline = self._value([Request(self.assignment, borrow, gains=borrow) for borrow in (True, False)])
        return self.findings.evaluation(self.rule, final, baseline), final

    def _value(self, requests: Sequence[Request]) -> list[Valuation]:
        with stage("valuing"):
            return value(self.scored, requests, self.findings.centre, paper=self.findings.found.settings.paper)
