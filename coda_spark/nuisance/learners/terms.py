"""Candidate terms for the automatic learner, and forward selection among them."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, chunks, take_rows
from coda_spark.nuisance.learners.scaling import Standardised

_CURVED = 12  # covariates that get bends, steps and products
_MIN_SUPPORT = 8  # a term must set this many rows apart
_MAX_TERMS = 40
_KNOTS = np.array([0, 0.1, 0.25, 0.5, 0.75, 0.9])  # quantiles; steps use the quartiles alone
LARGE_ABOVE = 30_000  # rows: in a larger sample each stage of the learner takes a short cut
_PILOT_ROWS = 4000
_SHORTLIST_GAIN = 6  # in deviance: well under any term's price, as the pilot's norms are rough
EVERY_ARM = -1
_WIDE_ABOVE = 128  # columns
_COSTLY_ABOVE = 2e8  # rows x columns^2
_ROUNDS, _EACH_ROUND = 3, 12
_PAIR_ROWS = 10_000


class Term(NamedTuple):
    shape: Literal["line", "bend", "step", "product"]
    column: int
    other: int = 0  # for a product
    knot: float = 0.0  # for a bend or a step


class Choice(NamedTuple):
    term: Term
    arm: int  # or EVERY_ARM
    price: float  # in deviance: BIC's, plus a charge for the number of competitors that it had


def evaluate(z: Standardised, terms: Sequence[Term]) -> Floats:
    values = np.empty((len(z.full), len(terms)), order="F")
    for out, term in zip(values.T, terms, strict=True):
        column = z.trimmed[:, term.column]
        if term.shape == "line":
            out[:] = z.full[:, term.column]
        elif term.shape == "bend":
            np.maximum(column, term.knot, out=out)
            out -= term.knot
        elif term.shape == "step":
            out[:] = column > term.knot
        else:
            np.multiply(column, z.trimmed[:, term.other], out=out)
    return values


def renumbered(terms: Sequence[Term]) -> tuple[list[int], list[Term]]:
    """Returns the columns that the terms use, and the terms as they are on those columns alone."""
    pairs = [(term.column, term.other if term.shape == "product" else term.column) for term in terms]
    used = sorted({column for pair in pairs for column in pair})
    place = {column: at for at, column in enumerate(used)}
    return used, [
        Term(term.shape, place[column], place[other], term.knot)
        for term, (column, other) in zip(terms, pairs, strict=True)
    ]


def candidates(z: Standardised, groups: Sequence[Ints], y: Floats) -> list[Term]:
    terms = [Term("line", column) for column in range(z.full.shape[1])]
    curved = most_promising(z.trimmed, groups, y)
    for column in curved:
        values = np.sort(z.trimmed[:, column])
        low = values[0]
        high = values[-1]
        knots = values[(_KNOTS * (len(values) - 1)).astype(int)].tolist()
        if ((low < values) & (values < high)).any():
            terms += [Term("bend", column, knot=knot) for knot in dict.fromkeys(knots) if knot < high]
            terms += [Term("step", column, knot=knot) for knot in dict.fromkeys(knots[2:5]) if knot < high]
    return terms + [Term("product", j, k) for j, k in combinations_with_replacement(curved, 2)]


def most_promising(z: Floats, groups: Sequence[Ints], y: Floats) -> list[int]:
    """Returns the columns that, alone or in a product, correlate most with the target inside some arm."""
    if z.shape[1] <= _CURVED:
        return list(range(z.shape[1]))
    strength = np.zeros(z.shape[1])
    for rows in filter(len, groups):
        padded = np.vstack([np.ones(len(rows), z.dtype), take_rows(z, rows).T]).T
        weighted = padded * (y[rows] - y[rows].mean())[:, None].astype(z.dtype)
        noise = (weighted**2).T @ padded**2
        statistics = (weighted.T @ padded) ** 2 / np.where(noise > 0, noise, np.inf)
        strength = np.maximum(strength, statistics[1:].max(axis=1))
    return sorted(np.argsort(-strength, kind="stable")[:_CURVED].tolist())


def _sums(z: Standardised, rows: Ints, terms: Sequence[Term], centred: Floats) -> tuple[Floats, Floats, Ints]:
    """Returns the terms' products with each other and with the target, centred within one arm, and their support.

    A term's support is the number of rows that it sets apart from its least or its greatest value.
    """
    gram = np.zeros((len(terms), len(terms)))
    cross = np.zeros(len(terms))
    total = np.zeros(len(terms))
    ends = []  # chunks x (least, greatest) x terms
    rows_at_ends = []
    shift = None  # near the mean, so that the sums lose no precision
    for chunk in chunks(len(rows)):
        values = evaluate(Standardised(take_rows(z.full, rows[chunk]), take_rows(z.trimmed, rows[chunk])), terms)
        ends.append([values.min(axis=0), values.max(axis=0)])
        rows_at_ends.append([list(map(np.count_nonzero, (values == end).T)) for end in ends[-1]])
        shift = values.mean(axis=0) if shift is None else shift
        values -= shift
        gram += values.T @ values
        cross += centred[chunk] @ values
        total += values.sum(axis=0)
    reached = np.array(ends) == [np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]]
    support = len(rows) - (reached * rows_at_ends).sum(axis=0).max(axis=0)
    return gram - np.outer(total, total) / len(rows), cross, support


def select(z: Standardised, groups: Sequence[Ints], y: Floats, units: int, rare: Bools) -> list[Choice]:
    """Returns terms, each for one arm or for all, chosen greedily by least squares beside an intercept for each arm.

    `groups` holds each arm's rows, and `rare` marks the columns that are rare flags.
    """
    terms = candidates(z, groups, y)
    competitors, width = len(terms), z.full.shape[1]
    if len(groups) == 1 and width > _CURVED:
        # A chance term in a model of who got what can give a vast weight, so the products that were screened out count.
        competitors += (width * (width + 1) - _CURVED * (_CURVED + 1)) // 2
    if len(y) > LARGE_ABOVE:
        terms = _shortlist(z, groups, y, rare, terms)
    return forward(z, groups, y, units, rare, terms, competitors)[0]


def _shortlist(z: Standardised, groups: Sequence[Ints], y: Floats, rare: Bools, terms: Sequence[Term]) -> list[Term]:
    """Returns the lines, the terms that a pilot sample chooses, and any that correlate with what those leave.

    The products of all candidates with each other are most of the cost, and here only the pilot's are taken.
    """
    strides = [max(len(rows) * len(groups) // _PILOT_ROWS, 1) for rows in groups]
    pilot = [rows[::stride] for rows, stride in zip(groups, strides, strict=True)]
    chosen, grams = forward(z, pilot, y, sum(map(len, pilot)), rare, terms, len(terms))
    known = sorted({terms.index(choice.term) for choice in chosen})
    known_values = evaluate(z, [terms[at] for at in known])
    residuals = np.zeros((len(groups), len(y)))
    norms = np.zeros((len(groups), len(terms)))  # of each term, once the known ones are projected out
    for arm, (rows, gram) in enumerate(zip(groups, grams, strict=True)):
        if len(rows):
            basis = take_rows(known_values, rows)
            basis -= basis.mean(axis=0)
            centred = y[rows] - y[rows].mean()
            residuals[arm, rows] = centred - basis @ np.linalg.lstsq(basis.T @ basis, centred @ basis, rcond=1e-12)[0]
            expressed = np.linalg.lstsq(gram[np.ix_(known, known)], gram[known], rcond=1e-12)[0]
            norms[arm] = (gram.diagonal() - (gram[known] * expressed).sum(axis=0)) * len(rows) / len(pilot[arm])
    cross = _cross(z, terms, residuals)
    gains = (cross**2 / np.maximum(norms, 1e-9)).sum(axis=0)  # large for a term that is too rare for the pilot
    listed = gains > _SHORTLIST_GAIN * (residuals**2).sum() / len(y)
    listed[known] = True
    return [term for term, is_listed in zip(terms, listed, strict=True) if is_listed or term.shape == "line"]


def _cross(z: Standardised, terms: Sequence[Term], targets: Floats) -> Floats:
    """Returns the cross products as targets x terms, with zeros for the lines."""
    cross = np.zeros((len(targets), len(terms)))
    curved = [at for at, term in enumerate(terms) if term.shape != "line"]
    for chunk in chunks(len(z.full)):
        values = evaluate(Standardised(z.full[chunk], z.trimmed[chunk]), [terms[at] for at in curved])
        cross[:, curved] += [target @ values for target in targets[:, chunk]]
    return cross


def forward(
    z: Standardised, groups: Sequence[Ints], y: Floats, units: int, rare: Bools, terms: Sequence[Term], competitors: int
) -> tuple[list[Choice], Floats]:
    """Returns the chosen terms and each arm's Gram matrix. `terms` start with the lines, of `competitors` in all."""
    arms = len(groups)
    width = len(terms)
    gram = np.zeros((arms, width, width))
    cross = np.zeros((arms, width))
    support = np.zeros((arms, width))
    residual = 0.0
    for arm, rows in enumerate(groups):
        if len(rows):
            centred = y[rows] - y[rows].mean()
            gram[arm], cross[arm], support[arm] = _sums(z, rows, terms, centred)
            residual += centred @ centred

    # Row 0 of `acts` is a term for every arm; the others are terms for one.
    acts = np.vstack([np.ones(arms), np.eye(arms)]) if arms > 1 else np.ones((1, 1))
    alone = (acts @ np.diagonal(gram, axis1=1, axis2=2)).ravel()
    usable = (acts @ support).ravel() * (units / sum(map(len, groups))) >= _MIN_SUPPORT
    norm = alone.copy()  # of each candidate, once the chosen terms are projected out
    moment = (acts @ cross).ravel()
    floor = 1e-12 * residual
    lines = z.full.shape[1]
    prices = np.log(units) + np.where(np.arange(len(norm)) < lines, 0, 2 * np.log(len(acts) * competitors / lines))
    # Among many rare flags some fit by chance, and would give their patients a propensity near 0 or 1.
    on_rare = [rare[term.column] or (term.shape == "product" and rare[term.other]) for term in terms]
    prices += np.tile(on_rare, len(acts)) * 2 * np.log(max(rare.sum(), 1))
    chosen: list[Choice] = []
    directions = np.empty((0, len(norm)))
    while len(chosen) < min(_MAX_TERMS, units // 10) and residual > floor:
        gains = moment**2 / np.where(usable & (norm > 1e-8 * alone), norm, np.inf)
        # The fall in deviance, less the price. A plain line is cheaper, or noise would often pass it over.
        profit = -units * np.log(np.maximum(1 - gains / residual, 1e-12)) - prices
        if profit.max() <= 0:
            break
        best = int(np.argmax(profit >= profit.max() - 1e-4))  # rounding must not choose between equivalent terms
        scope, term = divmod(best, width)
        products = ((acts * acts[scope]) @ gram[:, term]).ravel()
        direction = (products - directions[:, best] @ directions) / np.sqrt(norm[best])
        moment = moment - direction * moment[best] / np.sqrt(norm[best])
        norm = norm - direction**2
        residual = residual - gains[best]
        directions = np.vstack([directions, direction])
        chosen.append(Choice(terms[term], scope - 1 if scope else EVERY_ARM, float(prices[best])))
    return chosen, gram


def is_wide(rows: int, columns: int) -> bool:
    return columns > _WIDE_ABOVE and rows * columns**2 > _COSTLY_ABOVE


def screened_columns(z: Floats, groups: list[Ints], y: Floats) -> list[int]:
    """Returns which of very many columns to try for strong terms and for trees. `groups` holds each arm's rows.

    Each round takes the columns that go most with what the earlier ones leave, so that copies of one strong column
    cannot crowd out the rest. Then come those that matter in a product. `z` is standardised.
    """
    kept: list[int] = []
    residuals = _residuals(z, kept, groups, y)
    for _ in range(_ROUNDS):
        strength = _strength(z, residuals)
        strength[kept] = -np.inf
        kept += np.argsort(-strength, kind="stable")[:_EACH_ROUND].tolist()
        residuals = _residuals(z, kept, groups, y)
    some = [rows[:: max(len(rows) * len(groups) // _PAIR_ROWS, 1)] for rows in groups]
    return sorted({*kept, *most_promising(z, some, residuals.sum(axis=0))})


def _residuals(z: Floats, columns: list[int], groups: list[Ints], y: Floats) -> Floats:
    """Returns what least squares within each arm leaves, as arms x rows, with zero outside the arm."""
    residuals = np.zeros((len(groups), len(y)))
    chosen = z[:, columns]
    for residual, rows in zip(residuals, groups, strict=True):
        basis = np.column_stack([np.ones(len(rows)), chosen[rows]])
        residual[rows] = y[rows] - basis @ np.linalg.lstsq(basis.T @ basis, y[rows] @ basis, rcond=1e-10)[0]
    return residuals


def _strength(z: Floats, residuals: Floats) -> Floats:
    """Returns each column's squared score statistic, summed over the arms."""
    cross, noise = np.zeros((2, len(residuals), z.shape[1]))
    for chunk in chunks(len(z)):
        own = residuals[:, chunk].astype(z.dtype)
        cross += own @ z[chunk]
        noise += own**2 @ z[chunk] ** 2
    return (cross**2 / np.where(noise > 0, noise, np.inf)).sum(axis=0)
