"""In a sample that holds several sites, those at which the arms cannot be compared."""

import numpy as np
from scipy.special import bdtr

from coda_spark.arrays import Bools
from coda_spark.data.encoding import Encoding
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.data.source import PRIMARY
from coda_spark.errors import InputError

_LEVEL = 0.01  # of the test, over all sites and arms
_HARDLY = 0.02  # of the number who would show an arm at its usual rate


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
