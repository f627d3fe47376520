"""Who responds, as a model gives it and as result.json holds it."""

import math
from dataclasses import astuple, dataclass
from typing import Annotated, Literal

import pandas as pd

from coda_spark.schemas.estimates import Value, doc

Shape = Literal["rises", "falls", "peaks", "dips", "differs"]
_MOST_NAMED = 3


@dataclass(frozen=True)
class Modifier:
    """The evidence that the effect varies with one covariate, in the two arms for which it is strongest."""

    p: Annotated[float, doc("The p-value for this covariate, had it been named beforehand.")]
    adjusted_p: Annotated[float, doc("The same after the search over all covariates. It is at least the overall one.")]
    arm: Annotated[str, doc("The effect is the mean outcome on this arm less that on `versus`.")]
    versus: Annotated[str, doc("The other arm.")]
    shape: Annotated[Shape, doc("What the effect does from the first of `effects` to the last.")]
    partners: Annotated[list[str], doc("If the evidence is strongest in a product, its other covariates.")]
    is_ranked: Annotated[bool, doc("Whether the groups of `effects` are by rank, such as thirds, and not levels.")]
    effects: Annotated[
        dict[str, Value],
        doc("The effect by thirds, or in the two most unlike levels. Each has `mask_below` patients on either arm."),
    ]


@dataclass(frozen=True)
class Targeting:
    """The gain from treating the most promising first, by priorities from other patients. Positive is better."""

    reference: Annotated[str, doc("The first arm. To treat is to give the most promising of the others in its place.")]
    autoc: Annotated[Value, doc("The area under `toc`: the rank-weighted average treatment effect, or RATE.")]
    qini: Annotated[Value, doc("The area under `toc` times the share.")]
    shares: Annotated[list[float], doc("The shares of patients who are treated. Empty if a tenth is too few to show.")]
    toc: Annotated[list[Value], doc("For each share, its mean benefit less that of all patients.")]

    def __repr__(self) -> str:
        return f"<Targeting against {self.reference!r}: autoc={self.autoc}, qini={self.qini}. See .curve>"

    @property
    def curve(self) -> pd.DataFrame:
        """`toc` as a frame by share, with `estimate`, `se`, `low` and `high`. Times the share, it is the Qini curve."""
        index = pd.Index(self.shares, dtype=float, name="share")
        return pd.DataFrame(map(astuple, self.toc), index, ["estimate", "se", "low", "high"], float)


@dataclass(frozen=True)
class Heterogeneity:
    """Whether the effect of treatment varies between patients, and with which covariates. It is of the primary alone.

    Examples
    --------
    >>> import pandas as pd
    >>> from coda_spark import Coda
    >>> trial = pd.DataFrame({"age": [40, 40, 80, 80] * 50, "drug": [0, 1] * 100, "score": [3, 1, 2, 5] * 50})
    >>> found = Coda(covariates=["age"], treatment="drug", outcome="score", resamples=0).fit(trial).heterogeneity
    >>> found.p < 0.001, found.targeting.autoc.low > 0
    (True, True)
    >>> found.covariates[["low_group", "low_effect", "high_group", "high_effect"]].round().to_numpy().tolist()
    [['40', -2.0, '80', 3.0]]
    """

    p: Annotated[float, doc("For the same effect in all patients, as a difference in mean outcome, between all arms.")]
    modifiers: Annotated[dict[str, Modifier], doc("Strongest first. A covariate that hardly varies has a p of 1.")]
    prognosis: Annotated[Modifier | None, doc("The same for the predicted outcome, averaged over the arms, or null.")]
    targeting: Annotated[Targeting | None, doc("RATE and its curve. Null under 50 patients.")]
    sampled_rows: Annotated[
        int | None,
        doc("Null, or the rows behind `targeting` and the joint tests. Each covariate's own tests use all rows."),
    ]

    def __repr__(self) -> str:
        names = ", ".join(list(self.modifiers)[:_MOST_NAMED]) + ", ..." * (len(self.modifiers) > _MOST_NAMED)
        return f"<Heterogeneity: p = {self.p:.2g}. See .covariates ({names}) and .targeting>"

    @property
    def covariates(self) -> pd.DataFrame:
        """`modifiers` as a frame, the strongest first, with the effect in each covariate's low and high groups."""
        rows = []
        for each in self.modifiers.values():
            groups = [(name, value.estimate) for name, value in each.effects.items()] or [("", math.nan)]
            middle = groups[1][1] if len(groups) > 2 else math.nan
            found = each.p, each.adjusted_p, each.shape, *groups[0], middle, *groups[-1]
            rows.append((*found, each.partners, each.arm, each.versus))
        effects = ["low_group", "low_effect", "middle_effect", "high_group", "high_effect"]
        columns = ["p", "adjusted_p", "shape", *effects, "partners", "arm", "versus"]
        return pd.DataFrame(rows, pd.Index(list(self.modifiers), name="covariate"), columns)
