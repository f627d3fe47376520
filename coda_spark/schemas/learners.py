"""Which learner fits each nuisance model: the `learners` setting."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from pydantic import ConfigDict, ValidationInfo, field_validator

from coda_spark.errors import InputError, nearest
from coda_spark.schemas.base import Schema
from coda_spark.schemas.setting_types import as_label

NAMED = ("auto", "linear", "forest", "boosting")
KNOWN = '{"placebo": 0.5, "drug": 0.5}'  # an example of known propensities
_CLASSIFIERS = ("propensity", "auxiliary_propensity", "sampling")
_PAPER = {
    **dict.fromkeys(("outcome", "intermediates", "sampling"), "paper"),
    **dict.fromkeys(("propensity", "auxiliary_propensity"), "linear"),
}


class Learners(Schema):
    """Each is one of `NAMED`, or a scikit-learn estimator."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    outcome: Any = "auto"
    """The outcome, given the covariates and the arm; and the hazard of an `event`."""
    intermediates: Any = "auto"
    """Each intermediate, in the primary and one source together."""
    propensity: Any = "auto"
    """The arm, in the primary. A table may give each arm's known probability, or the column that holds it."""
    auxiliary_propensity: Any = "auto"
    """The arm, in each auxiliary source (under the paper's HE: in it and the primary together)."""
    sampling: Any = "auto"
    """Whether a row is primary, for `"he"`."""
    censoring: Any = "auto"
    """The hazard of censoring, and under `"adjust"` whether the outcome is recorded."""

    @property
    def knows_propensity(self) -> bool:
        return isinstance(self.propensity, Mapping)

    @property
    def propensity_columns(self) -> dict[str, str]:
        """By arm."""
        stated = self.propensity if self.knows_propensity else {}
        return {arm: column for arm, column in stated.items() if isinstance(column, str)}

    @property
    def fixed_propensity(self) -> Mapping[str, float] | None:
        """By arm, if it is the same for every patient."""
        return self.propensity if self.knows_propensity and not self.propensity_columns else None

    def to_json(self) -> dict[str, Any]:
        """Return each learner's name, which for an estimator is its repr on one line."""
        return {role: each if isinstance(each, str | dict) else " ".join(repr(each).split()) for role, each in self}

    @field_validator("*")
    @classmethod
    def _usable(cls, learner: Any, info: ValidationInfo) -> Any:
        if info.field_name == "propensity" and isinstance(learner, Mapping):
            return _known_propensities(learner)
        return _checked(str(info.field_name), learner)


def read_learners(given: object, validate: Callable[[object], Learners], *, paper: bool) -> Learners:
    """Return the learners from one name or a table. The paper's preset fills in its own, which no user can choose."""
    stated = dict.fromkeys(Learners.model_fields, given) if isinstance(given, str) else given
    if not isinstance(stated, Mapping):
        raise InputError(f"The setting 'learners' takes one name, or a table of {', '.join(Learners.model_fields)}.")
    preset = _PAPER if paper else {}
    # A result's settings name the preset's learners, and can be given back.
    own = {role: each for role, each in stated.items() if not (isinstance(each, str) and each == preset.get(role))}
    return validate(own).replaced(**{role: name for role, name in preset.items() if role not in own})


def _checked(role: str, learner: Any) -> Any:
    if isinstance(learner, str):
        if learner not in NAMED:
            column = ' A column of known ones goes under its arm, as in { "1" = "chance" }.' * (role == "propensity")
            raise InputError(f"learners.{role}: there is no learner {learner!r}. {nearest(learner, NAMED)}{column}")
        return learner
    needed = ("get_params", "fit", "predict_proba" if role in _CLASSIFIERS else "predict")
    if isinstance(learner, type) or not all(hasattr(learner, method) for method in needed):
        known = f", or a table of each arm's known probability, such as {KNOWN}" if role == "propensity" else ""
        raise InputError(
            f"learners.{role} cannot be used. Give one of {', '.join(NAMED)}, or an instance of a scikit-learn "
            f"estimator that has {needed[-1]}{known}."
        )
    return learner


def _known_propensities(given: Mapping[object, Any]) -> dict[str, Any]:
    if given and all(isinstance(column, str) for column in given.values()):
        return {as_label(arm): column for arm, column in given.items()}
    if not all(isinstance(share, Real) and 0 < float(share) < 1 for share in given.values()):
        raise InputError("learners.propensity: give each arm a probability between 0 and 1, or each a column.")
    total = float(sum(given.values()))
    if abs(total - 1) > 0.011:  # thirds may be written 0.33
        raise InputError(f"learners.propensity: the probabilities add up to {total:g}. List every arm, to make 1.")
    return {as_label(arm): float(share) / total for arm, share in given.items()}
