"""Rows that stand in for a site's, so that the search pools a site that keeps its rows as it does one at hand.

They have the primary's covariates, drawn to the site's mix, and responses with the site's model and its sums. Each
row has a twin with the opposite noise. So all of them together show just what the site sent, while a half-sample
differs from them as a half of the site's own patients would.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.rows import Rows
from coda_spark.data.sampling import shares
from coda_spark.federation.outcome_sums import OutcomeEffect, group_of
from coda_spark.federation.remote_source import RemoteSource
from coda_spark.federation.site_summary import SiteSummary
from coda_spark.federation.study import LevelCoder
from coda_spark.nuisance.predictions import TINY
from coda_spark.policy.effects.curves import effect_of
from coda_spark.policy.effects.residualised import contrasts_of
from coda_spark.policy.effects.stand_in_rows import StandInRows

_MOST_ROWS = 30_000  # in all, as of sources at hand
_SLACK = 0.05  # the variance of a sum's error, from the site's noise and from rows that are not quite its own
_UNLIKE = 0.001  # the chance of a difference in the mix of patients, below which it is taken for real
_MOST_STEPS = 20
_QUARTERS = 4
_MOST_WEIGHT = 10  # in one step


def stand_ins(sites: Sequence[RemoteSource], primary: Rows, coder: LevelCoder, seed: int) -> dict[str, StandInRows]:
    """Return rows for each site that sent its effect on the outcome."""
    sent = [(site, site.outcome.effect, site.outcome.enough) for site in sites if site.outcome and site.outcome.effect]
    quotas = shares(_MOST_ROWS, [effect.rows for _, effect, _ in sent])
    return {
        site.name: _stand_ins(effect, enough, site.summary, primary, coder, most, [seed, *site.summary.rows.encode()])
        for (site, effect, enough), most in zip(sent, quotas, strict=True)
    }


def _stand_ins(
    effect: OutcomeEffect,
    enough: Bools,
    summary: SiteSummary,
    primary: Rows,
    coder: LevelCoder,
    most: int,
    seed: Sequence[int],
) -> StandInRows:
    """Return no more than the `most` rows. Fewer than the site's show the same effect, and claim less for it."""
    rng, x, arms = np.random.default_rng(seed), coder(primary.x), len(enough)
    cells = summary.grid.cells(x)
    weights = _to_mix_of(summary, cells, primary.mass)
    twins = max(round(min(effect.rows, most) * weights.sum() / 2), arms)
    at = np.searchsorted(weights.cumsum(), (np.arange(twins) + rng.random()) / twins * weights.sum())
    at = rng.permutation(at.clip(max=len(x) - 1))
    x, cells = x[at], cells[at]
    propensity = np.maximum(summary.propensity.at(cells), TINY) * enough
    propensity /= propensity.sum(axis=1, keepdims=True)
    arm = (propensity.cumsum(axis=1) < rng.random((twins, 1)) * (1 - 1e-9)).sum(axis=1)
    arm[: enough.sum()] = np.flatnonzero(enough)
    exposure = np.eye(arms)[arm] - propensity

    share = 2 * twins / effect.rows
    sd = np.sqrt(2 * np.square(exposure).sum() / (effect.information * share))
    parts = [effect_of(terms, x, arms) for terms in effect.formula.terms()]
    modelled = sum(parts, np.tile(effect.constant, (twins, 1)))
    missed = (
        sd
        * _with_sums(effect, cells, exposure, contrasts_of(enough), parts)
        * np.sqrt(min(effect.rows, most) / effect.rows / 2)
    )
    noise = rng.normal(size=twins)
    noise *= sd / np.sqrt(np.mean(noise**2))
    residual, both = np.concatenate([missed + noise, missed - noise]), np.tile(np.arange(twins), 2)
    unit = rng.integers(2**63, size=2 * twins)
    order = np.argsort(unit)
    both = both[order]
    return StandInRows(
        primary.x[at[both]],
        arm[both],
        propensity[both],
        effect.unit * modelled[both],
        effect.unit * residual[order],
        unit[order],
    )


def _with_sums(effect: OutcomeEffect, cells: Ints, exposure: Floats, contrasts: Floats, parts: list[Floats]) -> Floats:
    """Return the least residuals that have the site's sums, in standard errors. It fitted its model to leave none."""
    by_contrast = exposure @ contrasts.T
    directions = [by_contrast, *((exposure * part).sum(axis=1, keepdims=True) for part in parts)]
    sums = [np.zeros(each.shape[1]) for each in directions]
    for table in effect.tables:
        inside = group_of(table.by, cells)[:, None] == np.arange(len(table.sums))
        directions.append((inside[:, :, None] * by_contrast[:, None]).reshape(len(cells), -1))
        sums.append(table.sums.ravel())
    design = np.hstack(directions)
    design /= np.where((sizes := np.linalg.norm(design, axis=0)) > 0, sizes, 1)
    return design @ np.linalg.solve(design.T @ design + _SLACK * np.eye(len(sizes)), np.concatenate(sums))


def _to_mix_of(summary: SiteSummary, cells: Ints, mass: Floats) -> Floats:
    """Return weights that give the primary's rows the site's mix, where that clearly differs, by raking.

    They add up to the share of the site's patients whose like the primary has.
    """
    weights, groups, targets = mass / mass.sum(), [], []
    for own, column in zip(summary.grid.by_covariate, cells.T, strict=True):
        mix, place = own.patients / own.patients.sum(), np.arange(len(own.patients))
        if not own.is_coarse:
            place = ((mix.cumsum() - mix / 2) * _QUARTERS).astype(np.int64) + (place == len(own.knots))
            place = np.unique(place, return_inverse=True)[1]
        groups.append(place[column])
        targets.append(np.bincount(place, mix))
    limits, covered = chdtri(np.maximum([len(each) - 1 for each in targets], 1), _UNLIKE), 1.0
    for _ in range(_MOST_STEPS):
        held = [np.bincount(group, weights, len(target)) for group, target in zip(groups, targets, strict=True)]
        gaps = [(2 * (ours - target) ** 2 / (ours + target)).sum() for ours, target in zip(held, targets, strict=True)]
        excess = np.array(gaps) / (weights @ weights + 1 / summary.grid.patients) / limits
        if excess[worst := int(excess.argmax())] < 1:
            break
        weights = weights * np.minimum(targets[worst] / np.maximum(held[worst], TINY), _MOST_WEIGHT)[groups[worst]]
        covered, weights = min(covered, weights.sum()), weights / weights.sum()
        targets[worst] = np.bincount(groups[worst], weights, len(targets[worst])).clip(TINY)
    return weights * covered
