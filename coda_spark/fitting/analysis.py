"""The passes of a fit, in order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from coda_spark.data.source import Source
from coda_spark.data.study import gather, survey
from coda_spark.fitting import given
from coda_spark.fitting.assembly import Findings, Honest
from coda_spark.fitting.honest import held_out_blocks, in_sequence
from coda_spark.fitting.inspecting import inspect
from coda_spark.fitting.learning import Learned, learn
from coda_spark.fitting.scoring import Scored, borrowing_from, lendings, score
from coda_spark.fitting.space import Space
from coda_spark.fitting.valuing import Assignment, Request, Valuation, value
from coda_spark.inference.rows import BLOCKS
from coda_spark.results import Evaluation, Model
from coda_spark.settings import Settings


@contextmanager
def analyse(
    settings: Settings, sources: Sequence[Source], rule: given.GivenRule | None = None, *, searching: bool = True
) -> Iterator[Analysis]:
    """Profile, encode, train, score and check. The scored tables live until the context closes."""
    found = survey(settings, sources)
    locate, assignment = (None, None) if rule is None else given.prepare(rule, found)
    with ExitStack() as cleanup:
        samples = gather(found, cleanup, locate)
        if rule is not None:
            given.refuse_unassigned(samples, found)
        space = Space.of(found, samples) if searching else None
        lent = lendings(samples, len(found.labels))
        cleanup.enter_context(_one_thread())
        scored, scorer = score(found, samples, lent, cleanup)
        inspection = inspect(found, scored, scorer)
        lenders = borrowing_from(scored, [name for name, source in inspection.sources.items() if source.used])
        findings = Findings(found, sources, samples, lent, inspection, scorer.nuisances.outcome_centre)
        yield Analysis(findings, lenders, space, rule, assignment)


def _one_thread() -> AbstractContextManager[object]:
    """The fits are small and many. Idle BLAS and OpenMP threads spin against each other and slow them severalfold."""
    import sklearn  # noqa: F401  (loads OpenMP, which can be limited only once it is loaded)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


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
        features = self.space.features
        blocks = held_out_blocks(self.scored[0].sample) if self.space.settings.honest else ()
        *earlier, learned = learn(self.space, self.scored, [*blocks, BLOCKS])
        requests = [
            Request(features.assignment(learned.rule), borrow=True),
            Request(features.assignment(learned.baseline), borrow=False),
        ]
        if blocks:
            requests += [
                Request(in_sequence(features, blocks, [each.rule for each in earlier]), borrow=True, gains=True),
                Request(in_sequence(features, blocks, [each.baseline for each in earlier]), borrow=False),
            ]
        final, baseline, *held_out = self._value(requests)
        binned = self.space.on_histograms([each.sample.complete for each in self.space.searched(self.scored)])
        model = self.findings.model(learned, final, baseline, Honest(*held_out) if held_out else None, binned)
        return Fit(model, final, earlier)

    def evaluate(self) -> tuple[Evaluation, Valuation]:
        assert self.rule is not None
        assert self.assignment is not None
        final, baseline = self._value([Request(self.assignment, borrow, gains=borrow) for borrow in (True, False)])
        return self.findings.evaluation(self.rule, final, baseline), final

    def _value(self, requests: Sequence[Request]) -> list[Valuation]:
        return value(self.scored, requests, self.findings.centre, paper=self.findings.found.settings.paper)
