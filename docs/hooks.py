"""Makes the reference from the source: tables of a schema's keys, wherever a page has a marker that names the schema.

`<!-- keys: module:Class -->` is filled in as mkdocs builds the site, and `<!-- tree: ... -->` also goes into the
schema's own tables. `<!-- committed: ... -->`, up to `<!-- end -->`, is kept in the Markdown, so that it can be read
without building. Run this file to rewrite those.
"""

import dataclasses
import json
import re
from importlib import import_module
from pathlib import Path
from typing import get_args, get_type_hints

import griffe
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from coda_spark.schemas import averages, estimates, heterogeneity
from coda_spark.schemas.settings import PAPER_DEFAULTS, Settings

DOCS = Path(__file__).parent


def schema_at(address):
    module, name = address.split(":")
    return getattr(import_module(f"coda_spark.{module}"), name)


def fields_of(schema):
    """Return the fields that a file may hold, by their keys in it."""
    if dataclasses.is_dataclass(schema):
        hints = get_type_hints(schema, include_extras=True)
        return {name: FieldInfo.from_annotation(hint) for name, hint in hints.items()}
    return {field.alias or name: field for name, field in schema.model_fields.items() if field.init is not False}


def description_of(schema, key):
    """Return the field's own description, or else the docstring that stands under it."""
    text = fields_of(schema)[key].description
    if text is None:
        owner = next(base for base in schema.__mro__ if key in base.__annotations__)
        file = Path(import_module(owner.__module__).__file__)
        docstring = griffe.visit(owner.__module__, file, file.read_text("utf-8"))[owner.__name__][key].docstring
        if docstring is None:
            raise ValueError(f"{owner.__name__}.{key} has no description. Give it one where it is declared.")
        text = docstring.value
    return " ".join(text.split()).replace("|", r"\|")


def default_of(setting):
    field = Settings.model_fields[setting]
    if field.is_required():
        return "required"
    default = "" if field.default in (None, (), {}) else f"`{json.dumps(field.default)}`"
    return f"{default} (paper: `{json.dumps(PAPER_DEFAULTS[setting])}`)" if setting in PAPER_DEFAULTS else default


def table(schema):
    """Return a Markdown table of a schema's keys, the subclass's own first."""
    keys = sorted(fields_of(schema), key=lambda key: key in inherited(schema))
    if schema is Settings:
        rows = [f"| `{key}` | {default_of(key)} | {description_of(schema, key)} |" for key in keys]
        return "\n".join(["| Setting | Default | Meaning |", "| --- | --- | --- |", *rows])
    rows = [f"| `{key}` | {description_of(schema, key)} |" for key in keys]
    return "\n".join(["| Key | Meaning |", "| --- | --- |", *rows])


def inherited(schema):
    return {key for base in schema.__bases__ if is_schema(base) for key in fields_of(base)}


def is_schema(kind):
    """Return whether this is a table of a file: a pydantic model, or one of a result's estimates."""
    is_estimate = getattr(kind, "__module__", "") in (estimates.__name__, averages.__name__, heterogeneity.__name__)
    return isinstance(kind, type) and (BaseModel in kind.__mro__[1:] or is_estimate)


def schemas_in(annotation):
    if is_schema(annotation):
        yield annotation
    for part in get_args(annotation):
        yield from schemas_in(part)


def tree(schema, path="", places=None):
    """Return the table of a schema, and then a section for each schema within it, where that first occurs."""
    places = {} if places is None else places
    rows, sections = [], []
    for key, field in fields_of(schema).items():
        link = ""
        for inner in schemas_in(field.annotation):
            if inner not in places:
                places[inner] = place = f"{path}{key}"
                summary = " ".join((inner.__doc__ or "").partition("Examples\n")[0].split())
                sections.append(f"### `{place}`\n\n{summary}\n\n{tree(inner, f'{place}.', places)}")
            link = f" See [`{places[inner]}`](#{places[inner].replace('.', '')})."
        rows.append(f"| `{key}` | {description_of(schema, key)}{link} |")
    return "\n\n".join(["\n".join(["| Key | Meaning |", "| --- | --- |", *rows]), *sections])


def with_committed_tables(markdown):
    """Return the page with each of its committed tables as the source now gives it."""
    return re.sub(
        r"(<!-- committed: (\S+) -->).*?(<!-- end -->)",
        lambda marker: f"{marker[1]}\n\n{table(schema_at(marker[2]))}\n\n{marker[3]}",
        markdown,
        flags=re.DOTALL,
    )


def on_page_markdown(markdown, **_):
    """The hook that mkdocs calls."""
    makers = {"keys": table, "tree": tree}
    return re.sub(r"<!-- (keys|tree): (\S+) -->", lambda marker: makers[marker[1]](schema_at(marker[2])), markdown)


class CodaDocstring(griffe.Extension):
    """`Coda` fills in its settings as it is imported, which mkdocstrings does not do. They have their own page."""

    def on_class_instance(self, *, cls, **_):
        if cls.name == "Coda":
            cls.docstring.value = cls.docstring.value.replace(
                "SETTINGS", "**settings\n    The [settings](settings.md)."
            )


if __name__ == "__main__":
    for page in DOCS.rglob("*.md"):
        page.write_text(with_committed_tables(page.read_text("utf-8")), "utf-8")
