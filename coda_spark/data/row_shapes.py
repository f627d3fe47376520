"""Tables whose rows are something other than patients: repeats, visits, or counts of patients."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.hashing import row_keys
from coda_spark.data.layout import Layout
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.profile import Profile
from coda_spark.data.rows import Rows
from coda_spark.data.source import PRIMARY
from coda_spark.data.ties import BEYOND_CHANCE, Ties, are_copies, tied_pairs
from coda_spark.errors import InputError

_MATTERS = 0.1  # copies that the average row has. So many make the variance a tenth too small
_MANY_DISTINCT = 30  # rows, whose counts share a factor by chance once in a billion
_PARTS = 6  # sets of covariates that are tried on their own
_ROWS_FOR_PARTS = 5000
_DOMINANT = 0.1  # of the rows. A standard error cannot see the noise of one id, so beyond this share it is too small
_TIMES_THE_USUAL = 10  # of that id's rows, against those of the others
_MANY_EVENTS = 15  # that are expected: their absence is no chance
_DISTINCT_COUNTS = 5  # a design with a few strata has fewer weights
_TOO_DISTINCT = 0.8  # of the agreement that is expected


def refuse_repeats(source: str, rows: Rows, total: int) -> None:
    """Without an id every row is taken for a patient, so refuse a table that shows that they are not.

    `rows` are all `total` rows of the source, or a sample in which each `unit` is whole.
    """
    parts = _identifying(rows)
    if any(_is_repeated(rows, total, parts, responses) for responses in _responses(rows)):
        raise InputError(
            f"{source}: rows repeat each other far more often than different patients would, as after a join, "
            "stacked imputations or resampling. Counting the repeats as patients would make every interval "
            "too narrow. Name the column that identifies a patient in the setting id."
        )


def _is_repeated(rows: Rows, total: int, parts: list[list[int]], responses: Floats) -> bool:
    def repeats_in(covariates: Floats) -> bool | None:
        """None if too few rows are identical to matter."""
        keys = row_keys(covariates, rows.arm, responses)
        pairs = tied_pairs(keys)
        together = pairs and tied_pairs(keys + rows.unit)  # any other pair is in the sample by chance alone
        if 2 * (together + (pairs - together) * total / len(rows)) < _MATTERS * len(rows):
            return None
        return _are_multiples(keys) or are_copies(covariates, rows.arm, responses)

    in_parts = [repeats_in(rows.x[:, part]) for part in parts]
    # Rows that differ in a part differ in the whole, so a clean, wide table is never read whole.
    return any(in_parts) or (None not in in_parts and bool(repeats_in(rows.x)))


def _responses(rows: Rows) -> Iterator[Floats]:
    """Yield the outcome's columns, and then the intermediates, if the sample has them."""
    outcome = np.column_stack([rows.y] if rows.event is None else [rows.y, rows.event])
    return (each for each in (outcome, rows.m) if not np.isnan(each).all())


def _are_multiples(keys: Ints) -> bool:
    """A table that was repeated whole shows it even where its rows have few values."""
    counts = np.bincount(pd.factorize(keys)[0])
    return len(counts) >= _MANY_DISTINCT and int(np.gcd.reduce(counts)) > 1


def _identifying(rows: Rows) -> list[list[int]]:
    """Sets of covariates that each tell most patients apart, for copies that differ in what was imputed or joined."""
    some = rows[:_ROWS_FOR_PARTS]
    side = some.arm == np.bincount(some.arm).argmax()  # rows of different arms are no copies
    across = max(1, int(side.sum()) * int((~side).sum()))
    chances = []
    for column in some.x.T:
        keys = row_keys(column)
        chances.append((tied_pairs(keys) - tied_pairs(keys[side]) - tied_pairs(keys[~side])) / across)
    parts: list[list[int]] = []
    part, lookalikes = [], float(len(rows))
    for place in np.argsort(chances, kind="stable").tolist():
        part.append(place)
        lookalikes *= chances[place]
        if lookalikes < 1 and len(part) < len(chances):
            parts.append(part)
            part, lookalikes = [], float(len(rows))
    return parts[:: max(1, len(parts) // _PARTS)]


def refuse_placeholder_id(source: str, layout: Layout, most: int, rows: int, patients: int) -> None:
    """`most` is about the number of rows of the commonest id."""
    if most > _DOMINANT * rows and most >= _TIMES_THE_USUAL * max(1, (rows - most) / max(patients - 1, 1)):
        raise InputError(
            f"{source}, column {layout.names['id']!r} (the setting id): one id has about {most / rows:.0%} of the "
            "rows, so it is a placeholder and no patient. Give each of those patients an id of their own, or leave "
            "id out if every row is a different patient."
        )


def refuse_outcomes_on_other_rows(source: str, rows: Rows, layout: Layout) -> None:
    """Refuse a table of visits, where only one row of a patient has the outcome. `rows` has whole patients."""
    known = ~np.isnan(rows.y)
    if known.all():
        return
    recorded = ~np.isnan(rows.x)
    if recorded[~known].any(axis=1).sum() >= MIN_PATIENTS and not recorded[known].any():
        raise InputError(
            f"{source}, column {layout.names['y']!r} (the setting outcome): it is never on the same row as a "
            "covariate. If a patient's baseline and outcome are on separate rows, join them into one row."
        )
    if "id" in layout.names and _is_on_one_row(rows.unit, known):
        or_drop = ', or set missing_outcome = "drop" if the row with the outcome also has the baseline'
        raise InputError(
            f"{source}, column {layout.names['y']!r} (the setting outcome): patients have several rows, and it is on "
            "only one of them, so the others are no patients who were lost to follow-up. Give one row for each "
            f"patient{or_drop * (source == PRIMARY)}."
        )


def _is_on_one_row(patient: Ints, known: Bools) -> bool:
    """Whether no patient has two outcomes, though many would if rows lacked it by chance."""
    patient = np.unique(patient, return_inverse=True)[1]
    rows, outcomes = np.bincount(patient), np.bincount(patient, known)
    several = rows > 1
    return bool(outcomes.max() == 1 and outcomes[several].sum() ** 2 >= _MANY_EVENTS * max(rows[several].sum(), 1))


def refuse_counts(source: str, rows: Rows, profile: Profile, layout: Layout) -> None:
    """In a table of counts each kind of patient has one row, so rows are alike too seldom."""
    weights = profile.numbers["w"].tails.values if "w" in profile.numbers else np.empty(0)
    responses = next(_responses(rows), None)
    if len(weights) < _DISTINCT_COUNTS or (weights % 1).any() or responses is None:
        return
    if _has_a_row_for_each_response(rows, responses):
        remedy = "Repeat each row as many times as its count"
    elif _has_a_row_for_each_arm(rows, has_id="id" in layout.names):
        remedy = "Give each patient's own row in place of these means"
    else:
        return
    raise InputError(
        f"{source}, column {layout.names['w']!r} (the setting weight): it holds counts of patients, with a row "
        "for each kind. A sampling weight leaves a row one patient, so the evidence of the rest would be lost. "
        f"{remedy}, and leave weight out."
    )


def _has_a_row_for_each_response(rows: Rows, responses: Floats) -> bool:
    ties = Ties.of(row_keys(rows.x, rows.arm), row_keys(responses))
    shares, tied = ties.counts / ties.sizes[ties.group], ties.sizes > 1
    seen, chance = (np.bincount(ties.group, shares * each)[tied] for each in (ties.agreement, ties.overall))
    noise = max(float(np.linalg.norm(seen - chance)), float(np.sqrt(chance @ (1 / (ties.sizes[tied] - 1)) / 2)))
    return bool(seen.sum() < _TOO_DISTINCT * chance.sum() and (chance - seen).sum() > BEYOND_CHANCE * noise)


def _has_a_row_for_each_arm(rows: Rows, *, has_id: bool) -> bool:
    """Like rows never share an arm. Nor do those of a matched pair or a crossover, but they share a weight or an id."""
    alike = row_keys(rows.x)
    if tied_pairs(row_keys(rows.x, rows.arm)):
        return False
    pairs = tied_pairs(alike) - max(tied_pairs(row_keys(rows.x, rows.mass)), has_id * tied_pairs(alike + rows.unit))
    same_arm = tied_pairs(rows.arm) / max(len(rows) * (len(rows) - 1) / 2, 1)
    return pairs * same_arm > _MANY_EVENTS * (1 - same_arm)
