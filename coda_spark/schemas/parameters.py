"""The settings as scikit-learn's parameters. Its protocol needs none of its code, which is slow to import."""

import textwrap
from collections.abc import Iterator, KeysView, Mapping, ValuesView
from inspect import Parameter
from typing import Any, Self

from coda_spark.errors import InputError, nearest
from coda_spark.schemas.learners import Learners
from coda_spark.schemas.settings import PAPER_DEFAULTS, Settings, read_settings

_WIDTH = 110
_LONGEST = 400  # characters of one setting, in the repr


def shown_default(name: str) -> Any:
    """Return the default that the signature shows. It is None where it is empty, or where the preset changes it."""
    field = Settings.model_fields[name]
    if field.is_required():
        return Parameter.empty
    return None if field.default in ((), {}) or name in PAPER_DEFAULTS else field.default


class Parameters:
    """Holds each setting as an attribute, the very object that was given, and all of them checked in `_settings`."""

    _settings: Settings

    def _take(self, given: Mapping[str, Any]) -> None:
        """Keep these settings, or none of them if one is wrong."""
        # These cannot be read twice, or cannot be copied.
        fleeting = (Iterator, KeysView, ValuesView)
        stated = {name: list(value) if isinstance(value, fleeting) else value for name, value in given.items()}
        settings = read_settings(stated)
        vars(self).update({name: shown_default(name) for name in Settings.model_fields} | stated, _settings=settings)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in Settings.model_fields:
            self.set_params(**{name: value})
        else:
            super().__setattr__(name, value)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return every setting as it was given, as a scikit-learn estimator does. None stands for the default.

        Parameters
        ----------
        deep : bool
            Whether to add each stated learner and its own parameters, as `learners__outcome__alpha`.

        Examples
        --------
        >>> from coda_spark import Coda
        >>> Coda(covariates=["age"], treatment="drug", outcome="score").get_params()["depth"]
        2
        """
        params = {name: getattr(self, name) for name in Settings.model_fields}
        for role, learner in params["learners"].items() if deep and isinstance(params["learners"], Mapping) else ():
            params[f"learners__{role}"] = learner
            if hasattr(learner, "get_params"):
                params |= {f"learners__{role}__{name}": value for name, value in learner.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change these settings, and return the estimator. A wrong setting raises `InputError`, and changes none.

        Parameters
        ----------
        **params
            Under the names that `get_params` gives. `learners__outcome` sets one learner, and keeps the others.

        Examples
        --------
        >>> from coda_spark import Coda
        >>> Coda(covariates=["age"], treatment="drug", outcome="score").set_params(depth=1)
        Coda(covariates=['age'], treatment='drug', outcome='score', depth=1)
        """
        nested = {key: params.pop(key) for key in list(params) if key.startswith("learners__")}
        stated = self.get_params(deep=False) | params
        own = {key: nested.pop(key) for key in list(nested) if key.count("__") > 1}
        learners = stated["learners"] or {}
        if isinstance(learners, str):
            learners = dict.fromkeys(Learners.model_fields, learners)
        if nested and isinstance(learners, Mapping):
            learners = stated["learners"] = {**learners, **{key.split("__")[1]: each for key, each in nested.items()}}
        changes = [(*_learner_with(key, learners), value) for key, value in own.items()]
        self._take(stated)
        for learner, name, value in changes:
            learner.set_params(**{name: value})
        return self

    def __repr__(self) -> str:
        stated = []
        for name, value in self.get_params(deep=False).items():
            default = shown_default(name)
            if value is not None and not (type(value) is type(default) and value == default):
                text = " ".join(line.strip() for line in repr(value).splitlines())
                stated.append(f"{name}={text if len(text) <= _LONGEST else textwrap.shorten(text, _LONGEST)}")
        if len(line := f"{type(self).__name__}({', '.join(stated)})") <= _WIDTH:
            return line
        return "".join([f"{type(self).__name__}(\n", *(f"    {each},\n" for each in stated), ")"])


def _learner_with(key: str, learners: object) -> tuple[Any, str]:
    """Return the estimator that a key such as learners__outcome__alpha is for, and its own name for the parameter."""
    _, role, name = key.split("__", 2)
    learner: Any = learners.get(role) if isinstance(learners, Mapping) else None
    if not hasattr(learner, "get_params"):
        raise InputError(f"There is no setting {key!r}: learners.{role} is no scikit-learn estimator. Give one there.")
    if name not in learner.get_params():
        raise InputError(f"learners.{role} has no parameter {name!r}. {nearest(name, learner.get_params())}")
    return learner, name
