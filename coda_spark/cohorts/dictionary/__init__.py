"""The data that ship with the product: concepts, labels, the built-in layouts and the two sepsis studies."""

import tomllib
from importlib import resources

from coda_spark.schemas.glossary import Glossary, read_glossary
from coda_spark.schemas.toml_files import Toml


def dictionary_text(name: str) -> str:
    return (resources.files(__name__) / f"{name}.toml").read_text("utf-8")


def dictionary(name: str) -> Toml:
    return tomllib.loads(dictionary_text(name))


def cohort_labels() -> Glossary:
    """Return a clinician's names for the columns of the sepsis studies."""
    return read_glossary(dictionary("labels")["labels"])
