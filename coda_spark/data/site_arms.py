"""Where a site of a network cannot compare the arms: it lacks one, or some kind of its patients does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr

from coda_spark.arrays import Bools
from coda_spark.data.encoding import Encoding
from coda_spark.data.groups.groups import Covariates, Group
from coda_spark.data.groups.never_given import never_given
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.data.source import PRIMARY
from coda_spark.errors import InputError

_LEVEL = 0.01  # of the test, over all sites and arms
_HARDLY = 0.02  # of the number who would show an arm at its usual rate
_SEARCHED_FROM, _MOST_SEARCHED = 100, 50  # rows of a site; sites of one sample, the largest first


def sites_lacking_an_arm(source: str, rows: Rows, encoding: Encoding) -> Bools:
    """Return for each site, and last for a blank one, whether hardly anyone there has some arm with an outcome.

    Only the other sites could say how its patients fare on that arm, so they are left out of every value. A small site
    may lack an arm by chance, and then stays: its patients' scores are as sound as any.
    """
    rows, sites, arms = rows[one_row_each(rows.unit)], len(encoding.sites) + 1, len(encoding.arms)
    site = encoding.site_of(rows)
    shown = np.bincount(site * arms + rows.arm, ~np.isnan(rows.y), sites * arms).reshape(sites, arms)
    patients, usual = np.bincount(site, minlength=sites)[:, None], shown.sum(axis=0) / max(len(rows), 1)
    is_rare = shown <= _HARDLY * patients * usual
    lacks = (is_rare & (bdtr(shown, patients, usual) < _LEVEL / shown.size)).any(axis=1)
    # Where whole sites were given one arm or another, no small one is beyond chance, but together they are.
    by_chance = (1 - (1 - usual) ** patients).prod(axis=1) * (patients[:, 0] >= arms)
    if (has_all := ~is_rare.any(axis=1)).sum() < by_chance.sum() / 2 - 3 * np.sqrt(by_chance.sum()) / 2:
        lacks = ~has_all & (patients[:, 0] > 0)
    if source == PRIMARY and lacks.any() and shown[~lacks].sum(axis=0).min() < MIN_PATIENTS:
        names = encoding.layout.names
        raise InputError(
            f"{PRIMARY}, column {names['s']!r} (the setting site): hardly any site has outcomes in every arm of "
            f"{names['a']!r}, so the arms cannot be told from the sites (positivity fails). If whole sites were "
            "randomised, name this column in id, and leave site out."
        )
    return lacks


@dataclass(frozen=True)
class Ungiven:
    """Kinds of patient who never got an arm at their site. Only the primary's, as a whole, become exceptions."""

    kinds: Sequence[tuple[float | None, int, Group]]  # the site, unless the sample is one; the arm; and who
    arms: int

    @staticmethod
    def of(rows: Rows, encoding: Encoding, clustered: bool) -> Ungiven | None:
        sites: Sequence[float | None] = [None]
        if rows.site is not None:
            sizes = np.bincount(encoding.site_of(rows))[: len(encoding.sites)]
            largest = np.argsort(-sizes, kind="stable")[:_MOST_SEARCHED]
            sites = largest[sizes[largest] >= _SEARCHED_FROM].tolist()
        kinds, arms = [], len(encoding.arms)
        for site in sites:
            own = rows if site is None else rows[np.flatnonzero(rows.site == site)]
            covariates = Covariates(own.x, encoding.is_text, MIN_PATIENTS, own.unit if clustered else None)
            for arm in range(arms):
                groups = never_given(covariates, own.arm == arm, np.ones(len(own), bool), arms)
                kinds += [(site, arm, group) for group in groups]
        return Ungiven(kinds, arms) if kinds else None

    def __call__(self, rows: Rows) -> Bools:
        """Return rows x arms: whether such patients never got it."""
        ungiven = np.zeros((len(rows), self.arms), bool)
        for site, arm, group in self.kinds:
            inside = np.logical_and.reduce([side.holds(rows.x[:, side.column]) for side in group])
            ungiven[:, arm] |= inside & (site is None or rows.site == site)
        return ungiven
