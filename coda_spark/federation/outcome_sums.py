"""What a site's first reply holds of its outcome."""

from __future__ import annotations

from typing import Annotated

from coda_spark.arrays import Bools
from coda_spark.federation.effect_models import EffectRequest
from coda_spark.federation.fields import Part, flags
from coda_spark.federation.grid import Grid
from coda_spark.federation.noise import Noise
from coda_spark.federation.site_outcome import SiteOutcome


class OutcomeReply(Part):
    """Under a first reply's key "outcome", which is null unless the site shares an outcome that it has enough of."""

    enough: Annotated[Bools, flags("arms")]


def first_of_outcome(
    outcome: SiteOutcome, grid: Grid, asked: EffectRequest | None, noise: Noise
) -> OutcomeReply | None:
    if not (enough := outcome.enough(noise)).any():
        return None
    return OutcomeReply(enough=enough)
