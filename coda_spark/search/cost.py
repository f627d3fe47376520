"""What a search on rows will cost, known before it starts."""

import math
from collections import Counter
from collections.abc import Sequence

from coda_spark.errors import InputError
from coda_spark.search.axes import Scale, axes_of

_SECONDS_PER_STEP = 7e-9  # one segment-tree node on one core
_MAX_SECONDS = 1800


def search_seconds(scales: Sequence[Scale], rows: int, arms: int, depth: int) -> float:
    """A rough CPU time. It is the same on every machine, so a job that is accepted on one is accepted on all."""
    if depth == 1:
        return 0.0
    axes = Counter(axis.scale.levels for axis in axes_of(scales) if axis.scale.levels > 1)
    sweeps = sum(
        roots * children * min(rows * (1 + math.log2(child)), rows + root * child)
        for root, roots in axes.items()
        for child, children in axes.items()
    )
    steps = arms * (arms - 1) * sweeps  # each pair of arms, in both directions
    if depth == 3:  # on pure noise, bounds leave about 1.5 sqrt(rows) cuts of each axis to try
        steps *= sum(count * min(levels - 1, 1.5 * math.sqrt(rows)) for levels, count in axes.items())
    return steps * _SECONDS_PER_STEP


def refuse_slow_search(scales: Sequence[Scale], rows: int, arms: int, depth: int) -> None:
    seconds = search_seconds(scales, rows, arms, depth)
    if seconds > _MAX_SECONDS:
        raise InputError(
            f"An exact search at depth {depth} over {len(scales):,} features, {rows:,} rows and {arms} arms would "
            f"take an estimated {seconds / 3600:,.1f} CPU hours, and the limit is {_MAX_SECONDS // 60} minutes. "
            "Lower depth, give the rule fewer columns (rule_covariates), or round them to fewer distinct values."
        )
