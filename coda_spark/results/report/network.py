"""The network's answer: as lines of the printout, and as a section of the report with forest plots."""

from collections.abc import Callable, Iterator, Mapping

from coda_spark.estimation.intervals import p_text
from coda_spark.results.report.drawing.canvas import BLUE, GREY, INK, ORANGE
from coda_spark.results.report.drawing.forest import Estimate, Forest
from coda_spark.results.report.exhibits import Figure, Lead, Section, Table
from coda_spark.results.report.numbers import decimals_for, estimate_and_interval, fixed, listed
from coda_spark.results.report.result_view import ResultView
from coda_spark.rules.text import shown
from coda_spark.schemas.estimates import Value
from coda_spark.schemas.network import ALL_SITES, CARE, NEW_SITE, Network, Spread, gain_over

_MOST_PRINTED, _MOST_PLOTTED = 10, 40  # sites
_MOST_RIVALS = 2  # arms for all
_ABSENT = "too few patients"
_MEANING = (
    "The gain over all sites is the mean of their own, weighted by their patients, and assumes no likeness between "
    "them. The range at a new site is for its true gain, if it is like these in kind. Tau is the standard deviation of "
    "the sites' true gains."
)


def _rivals(view: ResultView, network: Network) -> dict[str, str | None]:
    """Return the arms for all that come closest to the rule, and then the care given, by their names."""
    gains = {arm: gain for arm, gain in view.shown_gains(network.gains.one_arm).items() if gain}
    closest = sorted(gains, key=lambda arm: gains[arm].estimate)[:_MOST_RIVALS]
    return {**{f"{view.arm_name(arm)} for all": arm for arm in closest}, CARE: None}


def _site_name(view: ResultView, name: str) -> str:
    column = view.result.settings.get("site")
    if not column:
        return name
    return view.glossary[column].values.get(name) or (
        f"{view.glossary.name(column)} {name}" if name.isdigit() else name
    )


def _spread_text(spread: Spread) -> str:
    tau, low, high = (fixed(each, decimals_for([spread.tau])) for each in (spread.tau, spread.tau_low, spread.tau_high))
    differ = f"tau {tau} ({low} to {high}), I\N{SUPERSCRIPT TWO} {spread.i_squared:.0%}, {p_text(spread.p)}"
    return f"{spread.sites:,} sites: {differ}"


def network_lines(view: ResultView, table: Callable[[Mapping[str, Value]], list[str]]) -> list[str]:
    """Return the printout's heading and lines, or none. `table` aligns some values."""
    if not (network := view.result.network):
        return []
    lines = [f"The network's gain, for {network.patients:,} patients (positive is better{_costs(view)}) over"]
    for name, arm in _rivals(view, network).items():
        figures = {ALL_SITES: gain_over(network.gains, arm), NEW_SITE: gain_over(network.new_site, arm)}
        spread = network.spread_over(arm)
        if len(lines) == 1 and len(network.sites) <= _MOST_PRINTED:
            by_site = {
                shown(_site_name(view, site)): gain_over(each.gains, arm) for site, each in network.sites.items()
            }
            figures = {f"at {site}": gain for site, gain in by_site.items()} | figures
        block = table({label: value for label, value in figures.items() if value})
        block += [f"between {_spread_text(spread)}".replace("\N{SUPERSCRIPT TWO}", "^2")] if spread else []
        lines += [shown(name), *(f"  {line}" for line in block)]
    return [*lines, "Each site's gains are in model.network.frame and result.json, and the report plots them."]


def _costs(view: ResultView) -> str:
    return ", before costs" if view.settings.costs else ""


def network_section(view: ResultView) -> Section | None:
    if not (network := view.result.network) or view.estimates_withheld:
        return None
    rivals, counts = _rivals(view, network), _counts(view, network)
    plots = [
        Figure(
            "network" if place == 1 else f"network_{place}",
            f"The rule's gain at each site, over {name}",
            _forest(view, network, arm, counts),
            f"Positive is better{_costs(view)}",
            _MEANING if place == 1 else "",
        )
        for place, (name, arm) in enumerate(rivals.items(), 1)
    ]
    frame = network.frame.astype({"patients": object})
    masked = [counts.get(site, "") for site in frame.index.get_level_values("site")]
    table = Table("network", "The rule's gains by site", frame.assign(patients=masked), _MEANING)
    name, closest = next(iter(rivals.items()))
    parts = [_lead(view, network, name, closest), *plots, *_left_out(view, network, closest, counts)]
    return Section("network", "Across the network", parts, [table])


def _counts(view: ResultView, network: Network) -> dict[str, str]:
    parts = view.mask.parts([each.patients for each in network.sites.values()])
    return dict(zip(network.sites, map(str, parts), strict=True))


def _lead(view: ResultView, network: Network, name: str, arm: str | None) -> Lead:
    gain, new, spread = gain_over(network.gains, arm), gain_over(network.new_site, arm), network.spread_over(arm)
    assert gain is not None
    decimals = decimals_for([gain.se])
    estimate, interval = estimate_and_interval(gain, decimals, signed=True)
    more = f"At a new site, expect from {estimate_and_interval(new, decimals, signed=True)[1]}." if new else ""
    if spread:
        more += (
            f" The sites are {'' if spread.p <= view.settings.alpha else 'not '}shown to differ ({p_text(spread.p)})."
        )
    return Lead(f"Over all sites, the gain over {name} is {estimate} ({view.level} interval {interval}).", more)


def _forest(view: ResultView, network: Network, arm: str | None, counts: Mapping[str, str]) -> Forest:
    rows: list[Estimate | str] = [
        Estimate(_site_name(view, name), gain_over(network.sites[name].gains, arm), BLUE, counts[name], _ABSENT)
        for name in list(network.sites)[:_MOST_PLOTTED]
    ]
    if more := len(network.sites) - len(rows):
        rows.append(Estimate(f"{more:,} more", None, absent="in the table's file"))
    spread, over_all = network.spread_over(arm), gain_over(network.gains, arm)
    rows += [_spread_text(spread) if spread else "The network", Estimate(ALL_SITES.capitalize(), over_all, INK)]
    rows.append(Estimate(f"Range at {NEW_SITE}", gain_over(network.new_site, arm), GREY, absent="too few sites"))
    decimals = decimals_for([over_all.se]) if over_all else None
    return Forest(rows, 0, decimals, count_title="Patients", value_title=f"Gain ({view.level} interval)")


def _left_out(
    view: ResultView, network: Network, closest: str | None, counts: Mapping[str, str]
) -> Iterator[Lead | Figure]:
    if not (tried := {name: each for name, each in network.sites.items() if each.without_it}):
        return
    badly = [name for name, each in tried.items() if each.does_badly]
    where = f"does badly at {listed([_site_name(view, each) for each in badly])}" if badly else ""
    yield Lead(
        f"A rule that is learned without a site {where or 'is not shown to do badly at any'}.",
        "To do badly is to lose there to one treatment for all, or to the care given, by more than chance would give "
        "among so many sites. Many sites are left out in groups.",
    )
    plotted, rows = list(dict.fromkeys([*badly, *tried]))[:_MOST_PLOTTED], list[Estimate | str]()
    for arm in (*view.shown_gains(network.gains.one_arm), None):
        losses = (gain_over(tried[name].without_it, arm) for name in badly)
        if arm != closest and not any(gain and gain.high < 0 for gain in losses):
            continue
        rows.append(f"Over {CARE if arm is None else f'{view.arm_name(arm)} for all'}")
        for name in filter(plotted.__contains__, tried):
            gain, colour = gain_over(tried[name].without_it, arm), ORANGE if name in badly else BLUE
            rows.append(Estimate(_site_name(view, name), gain, colour, counts[name], _ABSENT))
    yield Figure(
        "network_left_out",
        "The gain at each site of the rule that was learned without it",
        Forest(rows, 0, count_title="Patients", value_title=f"Gain ({view.level} interval)"),
        f"Positive is better{', net of costs' if view.settings.costs else ''}",
    )


def network_methods(view: ResultView) -> Iterator[str]:
    """Yield the sentences for the paragraph of methods."""
    if view.result.settings.get("site") and not view.result.settings.get("primary_site"):
        yield "The nuisance models also adjusted for the site, which the rule did not use."
    if view.result.network:
        yield (
            "The network's gains were the sites' own, weighted by their patients. The range at a new site was the "
            "posterior predictive interval of a normal model of random effects."
        )
