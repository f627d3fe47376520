"""Patients whom a source shares with the primary or with an earlier source. Their copies must lend nothing."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats, Ints
from coda_spark.data.dataset import Dataset
from coda_spark.data.encoding import Encoding
from coda_spark.data.hashing import row_keys
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.profile import Profile, usable_rows
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.data.ties import BEYOND_CHANCE, are_copies
from coda_spark.engine.interface import Kept
from coda_spark.errors import InputError

_AT_A_GLANCE = 4  # covariates
_MOST_DECIMALS, _ROWS_FOR_DECIMALS = 6, 1000
_CORRELATED = 0.5
_ALMOST_ONE = 1 - 1e-9


@dataclass(frozen=True)
class PatientKey:
    """What a patient and their copy have in common: the id, or else the arm and these covariates and responses."""

    encoding: Encoding
    decimals: Mapping[int, int | None] | None  # that both samples keep of each such column, by its place in `_columns`

    def values(self, rows: Rows) -> Floats:
        """Return those columns rounded alike, and in single precision, since either table may have been stored so."""
        assert self.decimals is not None
        columns = _columns(rows)
        return np.array([_coarse(columns[place], decimals) for place, decimals in self.decimals.items()], float).T

    def of(self, rows: Rows) -> Ints:
        return rows.unit if self.decimals is None else row_keys(self.values(rows), rows.arm)

    def found_in(self, table: Kept[pd.DataFrame], keys: Ints) -> Ints:
        """Return those of `keys` that some row of an encoded table has."""
        return table.reduce(lambda batch: np.intersect1d(self.of(self.encoding.rows(batch)), keys), np.union1d)


@dataclass(frozen=True)
class Copies:
    """The patients of one source who are also in another, by their keys."""

    key: PatientKey
    keys: Ints

    def removed(self, batch: pd.DataFrame, profile: Profile, recode: Mapping[str, str]) -> pd.DataFrame:
        """Return a raw batch without these patients."""
        encoding = self.key.encoding
        is_copy = usable_rows(batch, encoding.layout, recode).kept.copy()
        is_copy[is_copy] = np.isin(self.key.of(encoding.rows(encoding.encode(batch, profile, recode, None))), self.keys)
        return batch[~is_copy]


def copies_in(later: Dataset, earlier: Dataset) -> Copies | None:
    """Return the patients of `later` who are in `earlier`, or None. One of the two must be held whole."""
    key = _shared_key(later.encoding, earlier.training, later.training)
    if key is None:
        return None
    if earlier.complete:
        return Copies(key, key.of(earlier.training))
    if later.complete:
        return Copies(key, key.found_in(earlier.table, key.of(later.training)))
    raise InputError(
        f"{later.name}: it holds patients of {earlier.name} again, which would make the intervals too narrow, and "
        f"both are too large for the copies to be picked out. Remove them from {later.name}, or raise row_limit."
    )


def _shared_key(encoding: Encoding, first: Rows, second: Rows) -> PatientKey | None:
    if "id" in encoding.layout.names:
        first, second = (rows[one_row_each(rows.unit)] for rows in (first, second))
        if _share_ids(first, second):
            return PatientKey(encoding, None)
    # A copy may lack its intermediates or its outcome, so each is tried alone.
    pairs = list(zip(_columns(first), _columns(second), strict=False))  # only one may have events
    width, outcome = first.x.shape[1], first.x.shape[1] + first.m.shape[1]
    for responses in (range(width, outcome), range(outcome, len(pairs))):
        both = [place for place in responses if not any(np.isnan(column).all() for column in pairs[place])]
        if both and (key := _key_of_rows(encoding, first, second, both)):
            return key
    return None


def _key_of_rows(encoding: Encoding, first: Rows, second: Rows, responses: list[int]) -> PatientKey | None:
    """Return the key of copies that agree in the covariates, the arm, and the columns at these places."""
    width, pairs = first.x.shape[1], list(zip(_columns(first), _columns(second), strict=False))
    for covariates in (min(_AT_A_GLANCE, width), width):  # the first few spare most tables the rest
        places = [*range(covariates), *responses]
        key = PatientKey(encoding, {place: _decimals(*pairs[place]) for place in places})
        if pd.Series(key.of(second)).isin(key.of(first)).sum() < MIN_PATIENTS:
            return None
    values, arm = np.vstack([key.values(first), key.values(second)]), np.append(first.arm, second.arm)
    ours, theirs = np.split(row_keys(values[:, :width]), [len(first)])
    alike = np.append(np.isin(ours, theirs), np.isin(theirs, ours))
    return key if are_copies(values[alike, :width], arm[alike], values[alike, width:]) else None


def _columns(rows: Rows) -> list[Floats]:
    return [*rows.x.T, *rows.m.T, rows.y, *([] if rows.event is None else [rows.event])]


def _coarse(column: Floats, decimals: int | None) -> Floats:
    with np.errstate(over="ignore"):
        return (column if decimals is None else column.round(decimals)).astype(np.float32).astype(float)


def _decimals(*columns: Floats) -> int | None:
    """Return the fewest decimals to which one of the columns was rounded, or None."""
    known = [column[~np.isnan(column)][:_ROWS_FOR_DECIMALS] for column in columns]
    for decimals in range(_MOST_DECIMALS + 1):
        if any(len(each) and (_coarse(each, decimals) == _coarse(each, None)).all() for each in known):
            return decimals
    return None


def _share_ids(first: Rows, second: Rows) -> bool:
    """Sites that each number their patients from 1 share ids too, but the rows of such an id are unrelated."""
    _, *places = np.intersect1d(first.unit, second.unit, assume_unique=True, return_indices=True)
    ours, theirs = (
        np.vstack([rows.x.T, rows.arm, rows.m.T])[:, at] for rows, at in zip((first, second), places, strict=True)
    )
    related = [each for each in map(_are_related, ours, theirs) if each is not None]
    return sum(related) >= max(2, len(related) / 2)  # tables that are sorted alike agree in a column or so


def _are_related(ours: Floats, theirs: Floats) -> bool | None:
    """Return whether a column's ranks agree between the tables, or None if it cannot tell."""
    known = ~np.isnan(ours + theirs)
    if known.sum() < MIN_PATIENTS or not np.ptp(ours[known]) or not np.ptp(theirs[known]):
        return None
    ranks = [pd.Series(each[known]).rank() for each in (ours, theirs)]
    correlation = np.clip(np.corrcoef(ranks)[0, 1], 0, _ALMOST_ONE)
    return bool(correlation > _CORRELATED and np.arctanh(correlation) * np.sqrt(known.sum() - 3) > BEYOND_CHANCE)
