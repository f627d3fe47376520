"""The adapter over every learner: fit on a design matrix, and return a function that predicts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.errors import InputError
from coda_spark.learners.automatic import fit_flexible

Predictor = Callable[[Floats], Floats]  # design matrix to rows x arms, or rows x classes


def fit_means(learner: Any, x: Floats, arm: Ints, arms: int, y: Floats, unit: Ints, seed: int) -> Predictor:
    """E(y | x, arm), for every arm."""
    low, high, binary = y.min(), y.max(), len(np.unique(y)) == 2
    if low == high:
        return _constant(np.full(arms, low))
    if learner == "paper":
        return _paper_least_squares(x, arm, arms, y)
    if learner == "auto":
        origin, scale = (low, high - low) if binary else (y.mean(), y.std())
        model = fit_flexible(x, arm, arms, (y - origin) / scale, unit, binary=binary, seed=seed)
        margin = 0 if binary else (high - low) / 2
        return lambda new: np.clip(origin + scale * model(new), low - margin, high + margin)

    if not binary and hasattr(learner, "predict_proba"):
        raise InputError("learners: a classifier was given for a column with more than two values. Give a regressor.")

    def fit_arm(rows: Ints) -> Predictor:
        if not len(rows):
            return _constant(np.array([y.mean()]))
        if binary and (isinstance(learner, str) or hasattr(learner, "predict_proba")):
            chance = fit_classes(learner, x[rows], (y[rows] == high).astype(np.int64), 2, unit[rows], seed)
            return lambda new: low + (high - low) * chance(new)[:, 1]
        regressor: Any = _estimator(learner, False, seed).fit(x[rows], y[rows])
        return regressor.predict

    models = [fit_arm(np.flatnonzero(arm == each)) for each in range(arms)]
    return lambda new: np.column_stack([model(new) for model in models])


def fit_classes(learner: Any, x: Floats, label: Ints, classes: int, unit: Ints, seed: int) -> Predictor:
    """P(label | x), for every class. A class that is not in the data has probability 0."""
    seen = np.unique(label)
    if len(seen) == 1:
        return _constant(np.eye(classes)[seen[0]])
    if learner == "auto":
        no_arm = np.zeros(len(x), np.int64)
        targets = [(label == each).astype(float) for each in (seen[1:] if len(seen) == 2 else seen)]
        models = [fit_flexible(x, no_arm, 1, target, unit, binary=True, seed=seed) for target in targets]

        def chances(new: Floats) -> Floats:
            each = np.vstack([model(new).T for model in models])
            return (np.vstack([1 - each, each]) if len(seen) == 2 else each / each.sum(axis=0)).T
    else:
        chances = _estimator(learner, True, seed).fit(x, label).predict_proba
    return chances if len(seen) == classes else lambda new: chances(new) @ np.eye(classes)[seen]


def _constant(values: Floats) -> Predictor:
    return lambda new: np.tile(values, (len(new), 1))


def _paper_least_squares(x: Floats, arm: Ints, arms: int, y: Floats) -> Predictor:
    """Least squares on [1, X, A * X]. As published, the arm has no main effect."""
    basis = np.column_stack([x, *(x * (arm == each)[:, None] for each in range(1, arms))])
    centre, spread = basis.mean(axis=0), basis.std(axis=0)
    spread[spread == 0] = 1
    fitted = np.linalg.lstsq((basis - centre) / spread, y - y.mean(), rcond=None)[0] / spread
    slopes, intercept = fitted.reshape(arms, -1).copy(), y.mean() - centre @ fitted
    slopes[1:] += slopes[0]
    return lambda new: intercept + new @ slopes.T


def _estimator(learner: Any, classifier: bool, seed: int) -> Any:
    """A fresh estimator. Any random state that it leaves open is seeded, so that a fit can be repeated."""
    from sklearn import base, ensemble, linear_model, pipeline, preprocessing  # slow to import on executors

    if learner == "linear":
        logistic = linear_model.LogisticRegression(C=1e9, solver="newton-cg", tol=1e-11, max_iter=200)
        return pipeline.make_pipeline(
            preprocessing.StandardScaler(), logistic if classifier else linear_model.LinearRegression()
        )
    if learner == "paper":
        estimator = ensemble.RandomForestClassifier()
    elif learner == "forest":
        forest = ensemble.RandomForestClassifier if classifier else ensemble.RandomForestRegressor
        estimator = forest(min_samples_leaf=20 if classifier else 5, max_leaf_nodes=1024)
    elif learner == "boosting":
        boosted = ensemble.HistGradientBoostingClassifier if classifier else ensemble.HistGradientBoostingRegressor
        estimator = boosted(max_depth=3, learning_rate=0.03 if classifier else 0.1, early_stopping=False)
    else:
        estimator = base.clone(learner)
    unseeded = [
        name for name, value in estimator.get_params().items() if name.endswith("random_state") and value is None
    ]
    return estimator.set_params(**dict.fromkeys(unseeded, seed))
