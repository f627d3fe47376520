"""The TOML files that users write: reading one, `--set`, and checking its keys."""

import copy
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from coda_spark.errors import InputError, nearest
from coda_spark.rules.stored import check_version

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Toml = dict[str, Any]
_SHAPES = {
    str: "text in quotes, not empty",
    dict: 'a table, such as { name = "value" }',
    list: "a list in square brackets, not empty",
    bool: "true or false",
    int: "a whole number",
}


def parse_toml(text: str) -> Toml:
    return tomllib.loads(text)


def read_toml(path: Path, newest: int, overrides: Sequence[str] = (), text_keys: Collection[str] = ()) -> Toml:
    """Without its format_version. An override of one of `text_keys` stays text, even if it reads as a date."""
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as fault:
        raise InputError(f"{path} cannot be read ({fault.strerror}). Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not in UTF-8. Save it in UTF-8.") from None
    except tomllib.TOMLDecodeError as fault:
        raise InputError(f"{path} is not valid TOML: {fault}. Correct that line.") from None
    content = overridden(content, overrides, text_keys)
    check_version({"format_version": content.pop("format_version", 1)}, newest, str(path))
    return content


def overridden(content: Toml, overrides: Sequence[str], text_keys: Collection[str]) -> Toml:
    content = copy.deepcopy(content)
    for override in overrides:
        _override(content, override, text_keys)
    return content


def _override(content: Toml, override: str, text_keys: Collection[str]) -> None:
    """`dotted.key=value`. The value is TOML, or else plain text."""
    key, equals, text = override.partition("=")
    try:
        nested: Any = tomllib.loads(f"{key} = 0") if equals else {}
    except tomllib.TOMLDecodeError:
        nested = {}
    if len(nested) != 1:
        raise InputError(f"--set {override} cannot be read. Write it as key=value, such as primary.path=trial.csv.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    while True:
        ((part, nested),) = nested.items()
        if not isinstance(nested, dict):
            break
        content = content.setdefault(part, {})
        if not isinstance(content, dict):
            raise InputError(f"--set {key}: {part} is not a table in the file. Set {part} as a whole.")
    content[part] = text if part in text_keys and not isinstance(value, str) else value


def checked(section: object, where: str, shapes: Mapping[str, Any], required: Collection[str] = ()) -> Toml:
    """`shapes` gives each key's type, or a tuple of types."""
    if not isinstance(section, dict):
        raise InputError(f"{where} is not a table. Write it as a [section], or in braces.")
    for key, value in section.items():
        if key not in shapes:
            raise InputError(f"{where}: there is no key {key!r}. {nearest(key, shapes)}")
        kinds = shapes[key] if isinstance(shapes[key], tuple) else (shapes[key],)
        if type(value) not in kinds or value in ("", []):
            raise InputError(f"{where}: {key} must be {', or '.join(_SHAPES[kind] for kind in kinds)}.")
    for key in required:
        if key not in section:
            raise InputError(f"{where}: the key {key!r} is missing. Add it.")
    return section
