"""What the network's answer needs of one site: its patients, and the gains of two rules among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Gain(NamedTuple):
    """One gain at one site, by its own scores. Positive is better, and no optimism is taken off."""

    estimate: float
    se: float  # raised if events are few. It is 0 only if the rule gives everyone that arm
    effective_patients: float  # as in `Valuation`
    informing: int  # patients with an outcome who got the rule's arm, or else its rival's: whichever are fewer
    bias: float = 0.0  # that the site's models may leave


@dataclass(frozen=True)
class SiteGains:
    """The gains are over each arm for all, and last over the care given. None is one that the site cannot give."""

    patients: int
    gains: Sequence[Gain | None]  # of the printed rule, before costs
    without_it: Sequence[Gain | None] = ()  # of the rule that was learned without this site, net of costs
