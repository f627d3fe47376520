"""What a learned rule carries of its training rows: their codes, and a summary with no share of a few patients."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats
from coda_spark.data.codes import Codes
from coda_spark.data.dataset import Dataset
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import one_row_each
from coda_spark.estimation.valuation import Valuation
from coda_spark.policy.rule_features import patients_by_level
from coda_spark.rules.ranges import Range
from coda_spark.rules.reference import ColumnShares, Reference, share
from coda_spark.rules.rule import Rule

_MOST_GROUPS = 200  # values of a covariate that may be wards or sites
_ROWS_TO_GROUP = 20_000
_NEARLY_ALL = 0.95
_BY_CHANCE = 1e-6


def with_codes(rule: Rule, primary: Dataset) -> Rule:
    """Return the pruned rule with the fit's codes for unknown, which it must read as missing in service too."""
    layout = primary.encoding.layout
    return rule._with_codes(
        {layout.names[inner]: codes for inner, codes in Codes.of(primary.source, layout).missing.items()}
    )


def with_reference(rule: Rule, primary: Dataset, valuation: Valuation, fewest: int) -> Rule:
    """Return the pruned rule with the summary that its input is checked against. `valuation` is its own."""
    return replace(rule, _reference=reference_of(rule._columns, primary, valuation.leaves.given.sum(axis=1), fewest))


def reference_of(names: Sequence[str], primary: Dataset, leaves: Floats, fewest: int) -> Reference:
    """Return the summary of these columns, and of the rows in each of some `leaves`."""
    rows, layout = primary.training, primary.encoding.layout
    of_patients = rows.x[one_row_each(rows.unit)] if primary.clustered else rows.x
    fewest_rows = fewest * len(rows) // len(of_patients)

    def shares(name: str) -> ColumnShares:
        place = primary.encoding.covariates.index(name)
        inner, values = layout.covariates[place], rows.x[:, place]
        present = int((~np.isnan(values)).sum())
        summary = ColumnShares(share(len(values) - present, len(values), fewest_rows))
        if layout.kinds[inner] == "text":
            patients = patients_by_level(primary, inner)
            rare = [level for level, count in patients.items() if count < fewest]
            if sum(map(patients.__getitem__, rare)) >= fewest:
                in_rare = sum(map(primary.profile.labels[inner].levels.__getitem__, rare))
                summary = replace(summary, rare=float(f"{in_rare / primary.rows:.2g}"))
        else:
            if layout.kinds[inner] == "number":
                summary = ColumnShares.of_numbers(values, fewest_rows)
            else:
                summary = replace(summary, cuts=(0.0,), at_most=(share((values == 0).sum(), present, fewest_rows),))
            summary = replace(summary, range=Range.of(of_patients[:, place], max(fewest, MIN_PATIENTS)))
            if summary.range is None and (known := summary.known_range):  # from the cuts of a few values
                tests = known.tests(pd.Series(values))
                summary = ColumnShares(summary.missing) if (tests["above"] | tests["below"]).any() else summary
        return summary

    leaves = np.where(leaves < min(fewest_rows, leaves.max()), 0, leaves)
    columns = {name: shares(name) for name in names}
    with_gaps = {name: primary.encoding.covariates.index(name) for name, each in columns.items() if each.missing}
    for name in _lacked_by_a_group(of_patients[:_ROWS_TO_GROUP], with_gaps, fewest):
        columns[name] = replace(columns[name], optional=True)
    of_leaves = tuple(share(each, leaves.sum(), 0) for each in leaves)
    return Reference(len(of_patients), columns, of_leaves, fewest)


def _lacked_by_a_group(x: Floats, places: Mapping[str, int], fewest: int) -> Iterator[str]:
    """Yield the columns that nearly all patients lack at one value of some covariate, or at one end of it."""
    lacking = {name: np.flatnonzero(np.isnan(x[:, place])) for name, place in places.items()}
    for other in x.T if lacking else ():
        known = ~np.isnan(other)
        values = np.unique(other[known])
        if len(values) > _MOST_GROUPS:
            values = np.quantile(other[known], (0.02, 0.1, 0.9, 0.98, 1))
        group = np.searchsorted(values, other)  # those with no value come last, and are no group
        patients = np.bincount(group[known], minlength=len(values))
        for name, rows in list(lacking.items()):
            without = np.bincount(group[rows], minlength=len(values))[: len(values)]
            is_sure = without * np.log(max(len(rows), 1) / len(x)) < np.log(_BY_CHANCE / np.maximum(patients, 1))
            if (is_sure & (patients >= fewest) & (without >= _NEARLY_ALL * patients)).any():
                del lacking[name]
                yield name
