"""`AuxiliarySource`: what a fit asks of a sample that is not the primary, wherever its rows are."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Protocol, Self

from coda_spark.data.dataset import Dataset
from coda_spark.data.shared_intermediates import SharedIntermediates
from coda_spark.data.source_outcomes import why_unused
from coda_spark.diagnostics.descriptions import describe_covariates
from coda_spark.diagnostics.guard.comparisons import GuardBasis
from coda_spark.diagnostics.input_warnings import counts
from coda_spark.diagnostics.inspection import Inspection
from coda_spark.estimation.site_contrasts import Contrasts
from coda_spark.estimation.site_gains import SiteGains
from coda_spark.estimation.value_pass import ControlMoments, Request, SumRows
from coda_spark.nuisance.cross_fitting import SourceModels
from coda_spark.policy.effects.auxiliary_models import SiteEffectModels
from coda_spark.rules.exceptions import Exceptions
from coda_spark.schemas.estimates import SourceReport
from coda_spark.schemas.json_files import Json


class ControlModels(NamedTuple):
    """What gives the primary's rows their controls for one source, and their side of its check."""

    nuisances: SourceModels
    guard_basis: GuardBasis


@dataclass
class AuxiliarySource:
    """A sample that may lend the primary its effect models, its controls' moments and its evidence of likeness.

    This base lends nothing, and stands for a source that was named but not read. A kind overrides what it can give.
    A source brings models only if they were fitted elsewhere: those of rows at hand are fitted with the primary's.
    """

    name: str
    lacks: dict[str, list[str]] = field(default_factory=dict)  # as in `Dataset`
    warnings: list[str] = field(default_factory=list)
    effect_models: SiteEffectModels | None = None  # pooled with those of every other source that brings some
    control_models: ControlModels | None = None
    has_outcome: bool = False  # and lends it
    unused_outcome: str = ""  # why it does not, if it has one or seems to
    shares_effects: bool = False  # whether it has `contrasts` to give, of the outcome or else of intermediates

    # Whether it can sum any request, over just the patients whom the primary values. Otherwise it sums only the
    # requests that `likeness` was given, over all of its patients.
    sums_any_request: ClassVar[bool] = True

    def likeness(self, inspection: Inspection, requests: Sequence[Request]) -> tuple[SourceReport | None, list[str]]:
        """Return the guard's verdict on its evidence, or None if it gave none, and warnings beyond `inspection`'s."""
        return None, []

    def control_moments(self, requests: Sequence[Request], sum_rows: SumRows) -> list[ControlMoments]:
        """Return its controls' moments for each request. Only a source that the guard has let through is asked."""
        raise NotImplementedError

    def contrasts(
        self, requests: Sequence[Request], at_hand: Callable[[str], list[list[Contrasts]]]
    ) -> list[list[Contrasts]]:
        """Return its contrasts for each request's value and gains, or none for a request that it cannot answer."""
        raise NotImplementedError

    def gains(self, requests: Sequence[Request], at_hand: Mapping[str, SiteGains]) -> SiteGains | None:
        """Return the gains among its own patients, or None if it gives none. `requests` are those of `likeness`.

        They are of the first request's rule, and of any rule that was learned `without` it.
        """
        return at_hand.get(self.name)

    def description(self, inspection: Inspection, mask_below: int) -> Json:
        """Return its entry in each of a result's tables by source, such as "rows" and "overlap"."""
        return {"rows": 0}


class Network(Protocol):
    """Sources that keep their rows. They are asked together, so that a run waits once for all of them."""

    @property
    def names(self) -> Sequence[str]: ...

    def sources(
        self, recorded: Dataset, completed: Dataset, exceptions: Exceptions, *, learns: bool
    ) -> Sequence[AuxiliarySource]:
        """Return them, with effect models if a rule is to be learned, or raise `Waiting` until they have answered.

        The primary is given with its outcomes as they were `recorded`, and with `completed` ones.
        """


@dataclass(kw_only=True)
class LocalSource(AuxiliarySource):
    """A source whose rows are at hand, in this process or on Spark."""

    dataset: Dataset

    @classmethod
    def of(cls, dataset: Dataset, shared: SharedIntermediates) -> Self:
        has_outcome = dataset.has_outcome and not dataset.lacks_covariates
        shares = has_outcome or bool(shared.lends.any())
        source = cls(dataset.name, dataset.lacks, has_outcome=has_outcome, shares_effects=shares, dataset=dataset)
        return replace(source, unused_outcome=why_unused(dataset))

    def likeness(self, inspection: Inspection, requests: Sequence[Request]) -> tuple[SourceReport | None, list[str]]:
        """It was judged as its rows were scored, since a failed check has the models corrected and is made again."""
        return inspection.sources.get(self.name), []

    def control_moments(self, requests: Sequence[Request], sum_rows: SumRows) -> list[ControlMoments]:
        return sum_rows(self.name)

    def contrasts(
        self, requests: Sequence[Request], at_hand: Callable[[str], list[list[Contrasts]]]
    ) -> list[list[Contrasts]]:
        return at_hand(self.name)

    def description(self, inspection: Inspection, mask_below: int) -> Json:
        return describe_dataset(self.dataset, inspection, mask_below)


def describe_dataset(dataset: Dataset, inspection: Inspection, mask_below: int) -> Json:
    """Return `AuxiliarySource.description` for any rows at hand, the primary's included."""
    return {
        "rows": dataset.rows,
        "counts": counts(dataset) | {"clipped_propensities": inspection.clipped.get(dataset.name, 0)},
        "overlap": inspection.overlap.get(dataset.name),
        "covariates": describe_covariates(dataset, mask_below),
    }
