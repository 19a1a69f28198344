"""Reads the TOML files that people write, and says in their terms what is wrong with one."""

import codecs
import difflib
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from hil.errors import InputError

Model = TypeVar("Model", bound=BaseModel)
Location = tuple[int | str, ...]

_ERRORS_SHOWN = 5
_IN_TOML_TERMS = {
    "missing": "is missing",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "model_attributes_type": "must be a table",
    "tuple_type": "must be a list",
    "too_short": "must not be empty",
}


class Table(BaseModel):
    """A TOML table that refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __deepcopy__(self, memo: dict[int, object] | None = None) -> Self:
        """Nothing in a table can change, so the branches of a run share it."""
        return self


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text, in whatever encoding and with whatever line ends an editor saved it."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes / 1e6:g} MB")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8-sig"


def load_toml(text: str) -> dict[str, Any]:
    """Text pasted from a web page may have no-break spaces where TOML wants plain ones."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))


def parse_tables(
    model: type[Model], text: str, origin: str, newest_version: int, context: object = None
) -> Model:
    """Validate TOML against a model. Errors begin with `origin` and name the key."""
    try:
        tables = load_toml(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{origin} is not valid TOML: {error}") from None
    version = tables.get("version")
    if isinstance(version, int) and version > newest_version:
        raise InputError(
            f"{origin} has format version {version}; this release reads up to {newest_version}"
        )
    return validated(model, tables, origin, context)


def validated(model: type[Model], tables: object, origin: str, context: object = None) -> Model:
    try:
        return model.model_validate(tables, context=context)
    except ValidationError as error:
        raise InputError(f"{origin}: {_explain(model, error.errors())}") from None


def _explain(model: type[BaseModel], errors: list[ErrorDetails]) -> str:
    # A list whose only entry is wrong also counts as empty, which would only mislead.
    causes = [
        error
        for error in errors
        if not any(_is_inside(other["loc"], error["loc"]) for other in errors[:100])
    ]
    causes.sort(key=lambda error: error["type"] != "extra_forbidden")
    return "; ".join(_describe(model, error) for error in causes[:_ERRORS_SHOWN])


def _is_inside(inner: Location, outer: Location) -> bool:
    return len(inner) > len(outer) and inner[: len(outer)] == outer


def _describe(model: type[BaseModel], error: ErrorDetails) -> str:
    location, kind = error["loc"], error["type"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    if kind == "extra_forbidden":
        known = _keys_at(model, location[:-1])
        nearest = difflib.get_close_matches(str(location[-1]).lower(), known, n=1)
        hint = f"did you mean {nearest[0]}?" if nearest else f"known here: {', '.join(known)}"
        return f"{key} is not a known key ({hint})"
    if kind in ("too_long", "too_short") and (size := error["ctx"].get("actual_length")):
        limit = error["ctx"].get("max_length") or error["ctx"]["min_length"]
        bound = "at most" if kind == "too_long" else "at least"
        return f"{key} lists {size:,}, but must list {bound} {limit:,}"
    if kind in _IN_TOML_TERMS:
        return f"{key} {_IN_TOML_TERMS[kind]}"
    if kind == "value_error":
        return f"{key}: " * bool(key) + error["msg"].removeprefix("Value error, ")
    given = error["input"]
    instead = "" if isinstance(given, dict | list) else f", not {given!r:.60}"
    return f"{key}: {error['msg'].removeprefix('Input ')}{instead}"


def _keys_at(model: type[BaseModel], location: Location) -> list[str]:
    models = [model]
    for part in location:
        fields = [each.model_fields[part] for each in models if part in each.model_fields]
        if fields:
            models = [inner for field in fields for inner in _models_in(field.annotation)]
    return list(dict.fromkeys(key for each in models for key in each.model_fields))


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
