"""Coverage of the true rule's value in Scenario 1, as the source's intermediate shifts. Draws docs/method/guard.svg."""

from functools import partial
from pathlib import Path

from replications import SUPPORT, coda_for, interval, run

from coda_spark.simulation.scenarios import SCENARIO_1
from coda_spark.simulation.tables import mean_with_error

SHIFTS = (0, 0.1, 0.2, 0.3, 0.5, 0.8)


def draw(method, shifts, rng):
    primary = SCENARIO_1.draw(rng, 500, primary=True)
    sources = [SCENARIO_1.draw(rng, 2000, primary=False, support=SUPPORT[method]) for _ in shifts]
    return primary, [source.assign(m=source.m + shift) for source, shift in zip(sources, shifts, strict=True)]


def shifted(method, shift, rng):
    # With one source, the guard returns this result if the checks pass, and otherwise the primary-only one.
    primary, (source,) = draw(method, [shift], rng)
    result = coda_for(SCENARIO_1, method=method, guard=False).evaluate(SCENARIO_1.best_rule, primary, source)
    passed = all(check.passed for check in result.sources["auxiliary"].checks.values())
    guarded = result.value if passed else result.primary_only.value
    return {"used": passed} | interval(guarded, 1, "guarded") | interval(result.value, 1, "unguarded")


def like_and_unlike(rng):
    primary, (like, unlike) = draw("ho", [0, 0.5], rng)
    coda = coda_for(SCENARIO_1, method="ho")
    result = coda.evaluate(SCENARIO_1.best_rule, primary, {"like": like, "unlike": unlike})
    return {f"{name} used": source.used for name, source in result.sources.items()} | interval(result.value, 1)


def plot(records):
    import matplotlib.pyplot as plt

    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "guard"})
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for axis, method, covariates in zip(axes, SUPPORT, ("like", "unlike"), strict=True):
        axis.axhline(95, color="grey", linewidth=0.7)
        for name, column, style in (
            ("coverage, guarded", "guarded covers", "o-"),
            ("coverage, unguarded", "unguarded covers", "s--"),
            ("source used", "used", "^:"),
        ):
            points = [mean_with_error(100 * records[f"{method}, shift {shift}"][column]) for shift in SHIFTS]
            axis.errorbar(SHIFTS, *zip(*points, strict=True), fmt=style, markersize=4, label=name)
        axis.set(title=f'"{method}", {covariates} covariates', xlabel="Shift in the source's intermediate")
    axes[0].set_ylabel("Percent of replications")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(Path(__file__).parents[2] / "docs/method/guard.svg", metadata=dict.fromkeys(("Date", "Creator")))


if __name__ == "__main__":
    cases = {f"{method}, shift {shift}": partial(shifted, method, shift) for method in SUPPORT for shift in SHIFTS}
    records = run(cases | {"ho, a like source and one shifted by 0.5": like_and_unlike})
    if all(len(records.get(name, ())) >= 500 for name in cases):
        plot(records)
