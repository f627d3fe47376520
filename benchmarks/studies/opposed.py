"""The true value of rules on the scores, where treatment moves the intermediate three times as far as the outcome."""

from replications import coda_for, run

from coda_spark.simulation.scenarios import OPPOSED

VARIANTS = {
    'method = "he"': {},
    'method = "ho"': {"method": "ho"},
    'method = "primary"': {"method": "primary"},
    'method = "ho", preset = "paper"': {"method": "ho", "preset": "paper"},
}


def replicate(rng):
    frames = OPPOSED.draw(rng, 500, primary=True), OPPOSED.draw(rng, 2000, primary=False)
    models = {
        name: coda_for(OPPOSED, honest=False, rewards="scores", resamples=0, **settings).fit(*frames)
        for name, settings in VARIANTS.items()
    }
    return {name: OPPOSED.true_value(model.rule.predict) for name, model in models.items()}


if __name__ == "__main__":
    run({"The best rule is worth 0.50": replicate}, 100)
