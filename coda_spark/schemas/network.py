"""The network's answer, as a model gives it and as result.json holds it."""

import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import Annotated

import pandas as pd

from coda_spark.schemas.estimates import Gains, Value, doc

ALL_SITES, NEW_SITE = "all sites", "a new site"
CARE = "the care given"


@dataclass(frozen=True)
class Site:
    """One site of the network, or several small ones together."""

    patients: Annotated[int, doc("Its patients.")]
    gains: Annotated[Gains | None, doc("The rule's gains there. One that too few patients give is left out.")]
    without_it: Annotated[Gains | None, doc("Those of the rule that was learned without it, net of costs, or null.")]
    does_badly: Annotated[bool, doc("Whether that rule is shown to lose there, allowing for the number of sites.")]


@dataclass(frozen=True)
class Spread:
    """How much one gain differs between the sites."""

    sites: Annotated[int, doc("How many sites it is measured on.")]
    patients: Annotated[int, doc("The patients behind the network's gain. Sites that cannot estimate it are left out.")]
    tau: Annotated[float, doc("The standard deviation of the sites' true gains: its posterior median.")]
    tau_low: Annotated[float, doc("The lower end of its interval.")]
    tau_high: Annotated[float, doc("The upper end.")]
    p: Annotated[float, doc("The p-value of Cochran's Q, for the same gain at every site.")]
    i_squared: Annotated[float, doc("The share of the estimates' variance that is beyond chance, from 0 to 1.")]


@dataclass(frozen=True)
class Spreads:
    """A `Spread` for each gain that two sites can estimate, and that is not the rule's over itself."""

    one_arm: Annotated[dict[str, Spread], doc("For the gain over giving everyone each arm.")]
    given_care: Annotated[Spread | None, doc("For the gain over the care that was given.")]


@dataclass(frozen=True)
class Network:
    """The rule's gains over all the sites that have the outcome, at each, and at a new one. Positive is better.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from coda_spark import Coda
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"city": ["Bonn", "Lyon", "Oslo"] * 200, "age": rng.normal(60, 9, 600)})
    >>> table["drug"] = rng.integers(2, size=600)
    >>> table["score"] = 2 * table.drug + rng.normal(size=600)
    >>> network = Coda(covariates=["age"], treatment="drug", outcome="score", site="city").evaluate("1", table).network
    >>> round(network.gains.one_arm["0"].estimate)
    2
    >>> network.frame.loc["0 for all"].patients.dropna().to_dict()
    {'Bonn': 200, 'Lyon': 200, 'Oslo': 200, 'all sites': 600}
    """

    patients: Annotated[int, doc("The patients behind the gain over the care given.")]
    gains: Annotated[Gains, doc("The mean of the sites' own gains, weighted by their patients.")]
    new_site: Annotated[Gains | None, doc("The range in which the true gains at one more such site should lie.")]
    spread: Annotated[Spreads, doc("How much the sites differ.")]
    sites: Annotated[dict[str, Site], doc("By name: the primary first, and then the largest.")]

    def __repr__(self) -> str:
        return f"<Network of {self.patients:,} patients. See .gains, .new_site, .spread, .sites and .frame>"

    @property
    def frame(self) -> pd.DataFrame:
        """Each gain by what it is over and by site. The rows for all sites also have `tau`, `p` and `i_squared`."""
        index, rows = zip(*self._rows(), strict=True)
        columns = ["patients", "estimate", "se", "low", "high", "without_it", "tau", "p", "i_squared"]
        frame = pd.DataFrame(rows, pd.MultiIndex.from_tuples(index, names=["over", "site"]), columns, float)
        return frame.astype({"patients": "Int64"})

    def _rows(self) -> Iterator[tuple[tuple[str, str], list[float]]]:
        def figures(value: Value | None) -> tuple[float, ...]:
            return astuple(value) if value else (math.nan,) * 4

        for arm in (*(arm for arm, gain in self.gains.one_arm.items() if gain.se), None):  # not over the rule itself
            over, spread, none = CARE if arm is None else f"{arm} for all", self.spread_over(arm), [math.nan] * 3
            for name, site in self.sites.items():
                own, left_out = (figures(gain_over(each, arm)) for each in (site.gains, site.without_it))
                yield (over, name), [site.patients, *own, left_out[0], *none]
            differ = [spread.tau, spread.p, spread.i_squared] if spread else none
            patients = spread.patients if spread else self.patients
            yield (over, ALL_SITES), [patients, *figures(gain_over(self.gains, arm)), math.nan, *differ]
            yield (over, NEW_SITE), [math.nan, *figures(gain_over(self.new_site, arm)), math.nan, *none]

    def spread_over(self, arm: str | None) -> Spread | None:
        """Return the spread of the gain over an arm for all, or with None over the care given."""
        return self.spread.given_care if arm is None else self.spread.one_arm.get(arm)


def gain_over(gains: Gains | None, arm: str | None) -> Value | None:
    """Return the gain over an arm for all, or with None over the care given."""
    return None if gains is None else gains.given_care if arm is None else gains.one_arm.get(arm)
