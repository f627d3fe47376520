"""The regret of the default rule, beside that of a search on the scores, where the truth is known."""

from functools import partial

from designs import CLINICAL, FULL_TREE, SIMPLE, UNLIKE_SOURCES, with_unrelated_source
from replications import print_ratio, run

from coda_spark import Coda

DESIGNS = SIMPLE | {"Full tree": FULL_TREE} | UNLIKE_SOURCES | CLINICAL
DESIGNS |= {f"{name}, unrelated source": with_unrelated_source(design) for name, design in CLINICAL.items()}


def replicate(name, rng):
    design = DESIGNS[name]
    frames, figures = design.draw(rng), {}
    for rewards in ("scores", "effects"):
        model = Coda(**design.columns(), rewards=rewards, honest=False, resamples=0).fit(*frames)
        figures[f"{rewards}, primary only"] = design.regret(model.primary_only.rule.predict)
        figures[rewards] = design.regret(model.rule.predict)
    return figures | {
        "one arm for all": len(set(model.rule.predict(frames[0]))) == 1,
        "the source informs the rule": bool(model.sources["auxiliary"].informs),
        "the source lends to the value": model.sources["auxiliary"].used,
    }


if __name__ == "__main__":
    for name, records in run({name: partial(replicate, name) for name in DESIGNS}, replications=100).items():
        print_ratio(f"{name}: effects over scores", records["effects"], records["scores"])
