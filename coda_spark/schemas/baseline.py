"""The primary's patients by arm, as Table 1 and the plot of the propensities show them. They are stored masked."""

from dataclasses import dataclass
from typing import Annotated

from coda_spark.schemas.estimates import doc

Span = tuple[int, int] | None  # the least and the most that a count may be; None if not even that is told


@dataclass(frozen=True)
class Imbalance:
    """The largest difference between two arms, over the root of the arms' mean variance before weighting."""

    before: Annotated[float, doc("Among the rows as they are.")]
    after: Annotated[float | None, doc("Under inverse-propensity weights, among those who may get every arm.")]


@dataclass(frozen=True)
class Spread:
    mean: Annotated[float, doc("The mean of the recorded values.")]
    sd: Annotated[float, doc("Their standard deviation.")]


@dataclass(frozen=True)
class Measurement:
    """A numeric covariate. A figure that would tell of a few patients is null."""

    total: Annotated[Spread | None, doc("Over all arms.")]
    arms: Annotated[list[Spread | None], doc("In each arm.")]
    imbalance: Annotated[Imbalance | None, doc("The standardised difference of the means.")]


@dataclass(frozen=True)
class Category:
    """The rows at one level of a covariate, or at several that are joined to hide a small count."""

    levels: Annotated[list[str], doc("The levels that it names.")]
    other: Annotated[bool, doc("Whether it holds values that it does not name. Of a number, that is any value.")]
    missing: Annotated[bool, doc("Whether it holds the rows with no value.")]
    total: Annotated[Span, doc("The least and the most rows that it may have, or null.")]
    arms: Annotated[list[Span], doc("The same in each arm.")]
    imbalance: Annotated[Imbalance | None, doc("The standardised difference of the shares, if the counts are exact.")]


@dataclass(frozen=True)
class Characteristic:
    measurement: Annotated[Measurement | None, doc("For a number with more than two values.")]
    categories: Annotated[list[Category], doc("Its levels, and its missing values.")]


@dataclass(frozen=True)
class Bin:
    low: Annotated[float, doc("The lower edge, a multiple of 0.05.")]
    high: Annotated[float, doc("The upper edge. A bin is widened until it has `mask_below` patients.")]
    rows: Annotated[int, doc("The rows in it.")]


@dataclass(frozen=True)
class Propensities:
    """Histograms of the propensity for one arm, before it is clipped."""

    given: Annotated[list[Bin], doc("Of the rows that got that arm.")]
    others: Annotated[list[Bin], doc("Of those that got another.")]


@dataclass(frozen=True)
class Baseline:
    """All of the primary's rows, by arm."""

    arms: Annotated[list[str], doc("The order of the arms in each list.")]
    covariates: Annotated[dict[str, Characteristic], doc("An entry for each covariate.")]
    propensities: Annotated[dict[str, Propensities], doc("For each arm, or with two arms for the second.")]
