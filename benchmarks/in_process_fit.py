"""A default fit of pandas frames at the paper's size, against EconML's DRPolicyTree if that is installed."""

import importlib.util
import warnings

import numpy as np
from reporting import SCENARIO, at_least, timed

from coda_spark import Coda


def econml(primary, **models):
    from econml.policy import DRPolicyTree

    warnings.simplefilter("ignore", FutureWarning)
    tree, x = DRPolicyTree(max_depth=2, random_state=0, **models), primary[SCENARIO.covariate_names].to_numpy()
    seconds, _ = timed(lambda: tree.fit(primary.y.to_numpy(), primary.a.to_numpy(), X=x))
    return seconds, SCENARIO.true_value(lambda frame: tree.predict(frame.to_numpy()))


def main():
    rng = np.random.default_rng(0)
    frames = SCENARIO.draw(rng, 10_746, primary=True), SCENARIO.draw(rng, 7_402, primary=False)
    (first, _), (seconds, model) = (timed(Coda(**SCENARIO.columns).fit, *frames) for _ in range(2))
    value = SCENARIO.true_value(model.rule.predict)
    print(f"In-process fit: {seconds:.1f} s ({first:.1f} s for a process's first). Its rule is worth {value:.4f} of 1")
    if not importlib.util.find_spec("econml"):
        print("  EconML is not installed")
        return
    theirs, value = econml(frames[0])
    print(f"  DRPolicyTree with its default models: {theirs:.1f} s. Its rule is worth {value:.4f}")
    print(f"  {theirs / seconds:.1f} times as fast ({at_least(theirs / seconds, 5)})")


if __name__ == "__main__":
    main()
