"""The true value of learned rules where treatment moves the intermediate three times as far as the outcome."""

import numpy as np

from coda_spark import Coda
from coda_spark.simulation.scenarios import OPPOSED

DRAWS = 30
VARIANTS = {
    "default": {},
    'method = "ho"': {"method": "ho"},
    'method = "primary"': {"method": "primary"},
    'method = "ho", preset = "paper"': {"method": "ho", "preset": "paper"},
}


def main():
    print(f"500 primary and 2,000 auxiliary rows, {DRAWS} draws. The best rule is worth 0.50.")
    for name, settings in VARIANTS.items():
        coda = Coda(covariates=["x1", "x2"], treatment="a", intermediates=["m"], outcome="y", **settings)
        values = []
        for rng in map(np.random.default_rng, range(DRAWS)):
            model = coda.fit(OPPOSED.draw(rng, 500, primary=True), OPPOSED.draw(rng, 2000, primary=False))
            values.append(OPPOSED.true_value(model.rule.predict))
        error = np.std(values, ddof=1) / DRAWS**0.5
        print(f"  {name:<32} {np.mean(values):6.3f} (Monte Carlo error {error:.3f}), {np.mean(values) / 0.5:.0%} of it")


if __name__ == "__main__":
    main()
