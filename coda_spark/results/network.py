"""The network's answer, from each sample's own gains: less their optimism, and without what too few patients give."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.limits import fewest_shown
from coda_spark.data.source import PRIMARY
from coda_spark.diagnostics.subgroups import widening
from coda_spark.estimation.across_sites import RandomEffects, mean_gain
from coda_spark.estimation.estimators import ROBUST
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.intervals import half_width
from coda_spark.estimation.site_gains import Gain, SiteGains
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import Request
from coda_spark.policy.optimism import Optimism
from coda_spark.results.report.numbers import listed
from coda_spark.schemas.estimates import Gains, Value
from coda_spark.schemas.network import Network, Site, Spread, Spreads
from coda_spark.schemas.settings import Settings
from coda_spark.sources.site_samples import Sample, SiteSamples

_MANY_HIDDEN = 5  # sites too small to show: the scatter of fewer would give their gains away


@dataclass(frozen=True)
class NetworkAnswer:
    """A gain is known by its place: over each arm for all, and last over the care given."""

    samples: Mapping[str, Sample]  # the primary first
    alone: Valuation  # the rule in the primary, in sample and with no controls
    optimism: Optimism | None  # None for a rule that was given
    inference: Inference
    settings: Settings

    @staticmethod
    def of(
        sites: SiteSamples, requests: Sequence[Request], final: Valuation, optimism: Optimism | None
    ) -> NetworkAnswer:
        """`final` answers the first of the `requests`, as `sites` had it summed."""
        alone, inference = final.rungs[ROBUST], sites.at_hand[PRIMARY].inference
        return NetworkAnswer(sites.samples(alone, final.at_sites, requests), alone, optimism, inference, sites.settings)

    @cached_property
    def network(self) -> Network | None:
        gains, scatters = [self._over_all(place) for place in self._places], list(map(self._scatter, self._places))
        if not (over_all := self._as_gains(gains)):
            return None
        new_site, (*by_arm, care) = zip(*scatters, strict=True)
        spreads = Spreads({arm: each for arm, each in zip(self.inference.arms, by_arm, strict=True) if each}, care)
        return Network(int(self._patients(-1).sum()), over_all, self._as_gains(new_site), spreads, self._sites)

    @property
    def findings(self) -> Iterator[str]:
        for name, (place, gain) in self._losses.items() if self.network else ():
            rival = (
                f"giving everyone {self.inference.arms[place]!r}" if place in self._places[:-1] else "the care given"
            )
            yield (
                f"At the site {name!r}, the rule that is learned without that site does worse than {rival} (gain "
                f"{gain.estimate:.3g}, interval {gain.low:.3g} to {gain.high:.3g})"
                f"{', net of costs' if self.settings.costs else ''}. This allows for the number of sites."
            )

    @property
    def warnings(self) -> Iterator[str]:
        for site in filter(None, (each.joined for each in self.samples.values())):
            yield f"A few patients of very small or blank sites are counted with {site!r} in the network's gains."
        wanted = [place for place in self._places if self._is_at_stake(place)]
        if names := [repr(name) for name in self.samples if any(name not in self._counted[each] for each in wanted)]:
            yield (
                f"Some of the network's gains leave out {listed(names)}. Too few patients there, or too few of some "
                "kind, got an arm that is compared."
            )

    @property
    def _places(self) -> range:
        return range(len(self.inference.arms) + 1)

    @property
    def _fewest(self) -> int:
        return fewest_shown(self.settings.mask_below)

    def _is_at_stake(self, place: int) -> bool:
        return any(gain and gain.se for gain in (each.whole.gains[place] for each in self.samples.values()))

    @cached_property
    def _counted(self) -> list[dict[str, Gain]]:
        """For each gain, the samples in its mean. A lone handful is not, as its gain would follow by subtraction."""
        counted = []
        for place in self._places:
            gains = {name: gain for name, each in self.samples.items() if (gain := each.whole.gains[place])}
            sources = [name for name in gains if name != PRIMARY and gains[name].se]
            is_handful = sum(gains[name].informing for name in sources) < self._fewest
            counted.append({name: gain for name, gain in gains.items() if not (is_handful and name in sources)})
        return counted

    def _patients(self, place: int) -> Floats:
        return np.array([self.samples[name].whole.patients for name in self._counted[place]], float)

    @cached_property
    def _optimism(self) -> dict[str, Floats]:
        """Each sample's, for each gain. One source's would be too noisy to measure, so they all have the same."""
        if self.optimism is None:
            return dict.fromkeys(self.samples, np.zeros(len(self._places)))
        total = sum(each.whole.patients for each in self.samples.values())
        lent = {name: each.whole.patients / total for name, each in self.samples.items() if name != PRIMARY}
        ours, of_all = (
            np.array([self.inference.sign * fit.optimism for fit in each.corrected(self.alone).differences])
            for each in (self.optimism, self.optimism.pooling(lent))
        )
        share = sum(lent.values())
        return dict.fromkeys(lent, np.maximum(ours + (of_all - ours) / (share or 1), 0)) | {PRIMARY: ours}

    def _value(self, gain: Gain, optimism: float = 0.0, alpha: float | None = None) -> Value:
        alpha = alpha or self.inference.alpha
        se = gain.se * widening(min(gain.effective_patients, gain.informing), alpha)
        margin = half_width(se, gain.bias, alpha)
        return Value(gain.estimate, se, gain.estimate - margin, gain.estimate + margin).less(float(optimism))

    def _of_primary(self, place: int) -> Value:
        """Return the primary's gain with the interval that it has under "robust"."""
        fit, patients = self.alone.differences[place], float(self.alone.effective_patients[1 + place])
        return self.inference.gain(fit, patients).less(float(self._optimism[PRIMARY][place]))

    def _over_all(self, place: int) -> Value | None:
        gains, patients = self._counted[place], self._patients(place)
        if len(gains) == 1:
            return self._of_primary(place) if len(self.samples[PRIMARY].each) > 1 else None
        optimism = np.average([self._optimism[name][place] for name in gains], weights=patients)
        # A small site's error is understated by the noise of its models, and that does not average out over sites.
        widened = [gain._replace(se=self._value(gain).se) for gain in gains.values()]
        return self._value(mean_gain(widened, patients), optimism)

    def _scatter(self, place: int) -> tuple[Value | None, Spread | None]:
        """Return the range at a new site, and how much the sites differ."""
        if not self._is_at_stake(place):
            return Value(0.0, 0.0, 0.0, 0.0), None
        sites = [
            (gain, site.patients, self._optimism[name][place])
            for name in self._counted[place]
            for site in self.samples[name].each
            if (gain := site.gains[place])
        ]
        shown = [each for each in sites if self._is_shown(each[0])]
        sites = sites if len(sites) - len(shown) >= _MANY_HIDDEN else shown
        if len(sites) < 2 or not any(gain.se for gain, _, _ in sites):
            return None, None
        gains, patients, optimism = zip(*sites, strict=True)
        common = float(np.average(optimism, weights=patients))
        excess = np.array(optimism) - common  # a search may fit the primary's noise more than the others'
        levelled = [gain._replace(estimate=gain.estimate - more) for gain, more in zip(gains, excess, strict=True)]
        risk = self.inference.scale.rarer_share
        found = RandomEffects.of(levelled, np.array(patients, float), self.inference.alpha, risk)
        new_site = found.new_site.less(common)
        if ends := self.inference.scale.two_values:
            most = ends[1] - ends[0]
            new_site = replace(new_site, low=max(new_site.low, -most), high=min(new_site.high, most))
        return new_site, Spread(len(sites), int(self._patients(place).sum()), *found.tau, found.p, found.i_squared)

    @cached_property
    def _named(self) -> dict[str, tuple[str, SiteGains]]:
        """Each site that has a row, with its sample's name and only the gains that may be shown."""
        wholes = self._masked({name: each.whole for name, each in self.samples.items() if name != PRIMARY})
        named: dict[str, tuple[str, SiteGains]] = {}
        for name, sample in self.samples.items():
            is_hidden = [name != PRIMARY and not wholes[name].gains[place] for place in self._places]
            for label, site in self._masked(sample.named).items():
                gains = [None if hidden else gain for gain, hidden in zip(site.gains, is_hidden, strict=True)]
                while label in named:  # a further source may have the name of a site of the table
                    label = f"{label} ({name})"
                named[label] = name, replace(site, gains=gains)
        return named

    def _masked(self, parts: Mapping[str, SiteGains]) -> dict[str, SiteGains]:
        """Return the parts of a known whole, without any gain of too few patients, or that would give one away."""
        by_place = []
        for place in self._places:
            gains = [each.gains[place] for each in parts.values()]
            shown = [gain if self._is_shown(gain) else None for gain in gains]
            # Both sides of a gain hide a patient. A handful are part of the whole even if they have no gain.
            hidden = sum(
                max(2 * gain.informing, 1) if gain else site.patients < self._fewest
                for site, gain, kept in zip(parts.values(), gains, shown, strict=True)
                if not kept
            )
            cover = [(gain.informing, at) for at, gain in enumerate(shown) if gain and gain.se]
            if 0 < hidden < self._fewest and cover:
                shown[min(cover)[1]] = None
            by_place.append(shown)
        return {
            name: SiteGains(site.patients, gains, [each if self._is_shown(each) else None for each in site.without_it])
            for (name, site), gains in zip(parts.items(), zip(*by_place, strict=True), strict=False)
        }

    def _is_shown(self, gain: Gain | None) -> bool:
        return gain is not None and (gain.informing >= self._fewest or not gain.se)

    @cached_property
    def _sites(self) -> dict[str, Site]:
        sites, is_one_site = {}, len(self.samples[PRIMARY].named) == 1
        for label, (name, site) in self._named.items():
            own = [gain and self._value(gain, self._optimism[name][place]) for place, gain in enumerate(site.gains)]
            if name == PRIMARY and is_one_site:
                own = [gain and self._of_primary(place) for place, gain in enumerate(site.gains)]
            left_out = self._as_gains([gain and self._value(gain) for gain in site.without_it])
            sites[label] = Site(site.patients, self._as_gains(own), left_out, label in self._losses)
        return sites

    @cached_property
    def _losses(self) -> dict[str, tuple[int, Value]]:
        """Each site's clearest loss, by one-sided tests with Bonferroni's allowance. A cap rules some rivals out."""
        caps = [self.settings.cap.get(arm, 1) for arm in self.inference.arms]
        tests = [
            (label, place, gain)
            for label, (_, site) in self._named.items()
            for place, (gain, cap) in enumerate(zip(site.without_it, [*caps, min(caps)], strict=False))
            if gain and gain.se and cap == 1 and site.without_it[-1]
        ]
        level, losses = min(2 * self.inference.alpha / max(len(tests), 1), self.inference.alpha), {}
        for label, place, gain in sorted(tests, key=lambda each: -each[2].estimate / each[2].se):
            if self._value(gain, alpha=level).high < 0:
                losses[label] = place, self._value(gain)
        return dict(reversed(losses.items()))

    def _as_gains(self, values: Sequence[Value | None]) -> Gains | None:
        if not (values and values[-1]):
            return None
        return Gains({arm: each for arm, each in zip(self.inference.arms, values, strict=False) if each}, values[-1])
