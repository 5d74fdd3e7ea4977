"""TOML settings: reading with faults named by file, line and cause, and writing."""

import json
import os
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, TypeVar, cast

from pydantic import BaseModel, ValidationError

from dcn.errors import InputError
from dcn.files.sections import KeyedError, resolve_paths
from dcn.files.text import MEGABYTE, closest, decode, fault, quote, read_bytes

MAX_TOML_BYTES = 10 * MEGABYTE
_MAX_STATEMENT_LINES = 300

Key = tuple[str | int, ...]
Model = TypeVar("Model", bound=BaseModel)

_EXPECTED = {
    "finite_number": "a finite number",
    "float_parsing": "a number, without a unit or quotes",
    "float_type": "a number",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
    "int_type": "a whole number",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "path_type": "a file name in quotes",
    "model_type": "a table",
    "dict_type": "a table",
    "list_type": "a list in [ ]",
    "tuple_type": "a list in [ ]",
}
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}


class TomlFile:
    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        if self.path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
            raise fault(self.path, None, "this is a table: give the .toml file that names it")
        text, guessed = decode(self.path, read_bytes(self.path, MAX_TOML_BYTES))
        self._lines = text.split("\n")
        try:
            self.data = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise self._syntax_fault(str(error)) from None
        except (RecursionError, ValueError):
            raise fault(self.path, None, "a value is too long or nested too deeply") from None
        if guessed and not json.dumps(self.data, default=str, ensure_ascii=False).isascii():
            line = next(n for n, text in enumerate(self._lines, 1) if not text.isascii())
            raise fault(self.path, line, "the text is not UTF-8: save the file as UTF-8")

    def validate(self, model: type[Model]) -> Model:
        """The file as this model, with its relative paths resolved."""
        try:
            settings = model.model_validate(self.data)
        except ValidationError as error:
            raise self.fault(*explain(error, model)) from None
        for key in _stray_booleans(self.data, settings, ()):
            raise self.fault(key, f"{key_name(key)} must be a number, not true or false")
        return cast(Model, resolve_paths(settings, self.path.absolute().parent))

    def fault(self, key: Key, cause: str) -> InputError:
        return fault(self.path, self.line_of(key), cause)

    def require(self, named: Path, *key: str) -> None:
        """Blame a file that is not there on the line that names it."""
        if not os.path.exists(named):
            raise self.fault(key, f"{key_name(key)}: there is no file {str(named)[:300]!r}")

    def line_of(self, key: Key) -> int | None:
        """The line of the statement that comes nearest to setting this key."""
        best, best_depth = None, 0
        for found, first, last in self._statements():
            pairs = enumerate(zip(found, key, strict=False))
            depth = next((n for n, (a, b) in pairs if a != b), min(len(found), len(key)))
            if depth > best_depth:
                best, best_depth = first, depth
                if depth == len(found) < len(key) and isinstance(index := key[depth], int):
                    # A list with an item on each line.
                    lines = range(first + 1, last + 1)
                    items = [n for n in lines if re.match(r"\s*[^\s#\]]", self._lines[n - 1])]
                    best = items[index] if index < len(items) else first
        return best

    def _statements(self) -> Iterator[tuple[Key, int, int]]:
        """Each header and assignment with its lines. tomllib keeps none, so parse them singly."""
        table: Key = ()
        counts: dict[Key, int] = {}
        start = 0
        for end in range(1, len(self._lines) + 1):
            text = "\n".join(self._lines[start:end])
            try:
                parsed: Any = tomllib.loads(text)
            except tomllib.TOMLDecodeError:
                if end - start > _MAX_STATEMENT_LINES:
                    return
                continue
            header = text.lstrip().startswith("[")
            key: Key = () if header else table
            while isinstance(parsed, dict) and len(parsed) == 1:
                if key in counts:
                    key += (counts[key],)
                [(name, parsed)] = parsed.items()
                key += (name,)
            if text.lstrip().startswith("[["):
                counts[key] = counts.get(key, -1) + 1
                key += (counts[key],)
            if header:
                table = key
            if header or key != table:
                yield key, start + 1, end
            start = end

    def _syntax_fault(self, message: str) -> InputError:
        match = re.fullmatch(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", message)
        cause = match[1] if match else message
        line = int(match[2]) if match and match[2] else len(self._lines)
        text = self._lines[line - 1].strip()
        if "overwrite" in cause or "twice" in cause:
            cause = "this is set twice"
        elif re.search("[“”‘’]", text):
            cause = 'use straight quotes (")'
        elif "\N{NO-BREAK SPACE}" in self._lines[line - 1]:
            cause = "this line has a no-break space, as pasted from a web page: type it again"
        elif "\\" in text:
            cause += "; write paths with / or in 'single quotes'"
        elif re.search(r"=\s*[+-]?\d+,\d", text):
            cause = "write numbers with a decimal point and no commas"
        elif re.search(r"=\s*[+-]?[\d.]+\s*[A-Za-z%]+\s*(#|$)", text):
            cause = "write the number alone: its unit ends the key's name"
        elif re.search(r"=\s*([A-Za-z]|\d+:\d)", text):
            cause += "; text needs quotes, and true and false are in lower case"
        cause = cause[0].lower() + cause[1:]
        return fault(
            self.path, line, f"not valid TOML: {cause}: {quote(text)}".removesuffix(": ''")
        )


def key_name(key: Key) -> str:
    return ".".join(part for part in key if isinstance(part, str))


def explain(error: ValidationError, model: type[BaseModel]) -> tuple[Key, str]:
    """The one fault that is most worth telling, in the words of someone editing the file."""
    # A newer version explains every other fault, and a misspelt key explains a missing one.
    first = min(
        error.errors(include_url=False),
        key=lambda each: (each["loc"] != ("version",), each["type"] != "extra_forbidden"),
    )
    key, kind, context = first["loc"], first["type"], first.get("ctx", {})
    name = key_name(key)
    given = first["input"]
    given = "a table" if isinstance(given, Mapping) else quote(given)
    if kind == "extra_forbidden":
        return key, f"unknown key {quote(name)}{_advice(model, key)}"
    if kind == "missing":
        return key, f"{name} {'has too few items' if isinstance(key[-1], int) else 'is missing'}"
    if kind == "value_error":
        cause = context["error"]
        if isinstance(cause, KeyedError):
            return key + cause.key, str(cause)
        return key, f"{name}: {cause}" if name else str(cause)
    if kind in _EXPECTED:
        return key, f"{name} must be {_EXPECTED[kind]}, not {given}"
    if kind == "literal_error":
        return key, f"{name} must be {context['expected']}, not {given}"
    if kind == "too_short":
        return key, f"{name} needs at least {context['min_length']}"
    if kind == "too_long":
        return key, f"{name} takes at most {context['max_length']}"
    for bound, words in _BOUNDS.items():
        if bound in context:
            return key, f"{name} must be {words} {context[bound]:,.10g}, not {given}"
    return key, f"{name}: {first['msg'][0].lower()}{first['msg'][1:]}"


def _advice(model: type[BaseModel], key: Key) -> str:
    root, word = model, str(key[-1])
    for part in key[:-1]:
        if isinstance(part, str) and part in model.model_fields:
            model = next(_models_in(model.model_fields[part].annotation), model)
    if f"{word}_kw" in model.model_fields:
        return f": a power needs its unit, so write {word}_kw"
    if model is not root and word in root.model_fields:
        return ": it belongs at the top of the file, above the first [table]"
    for name, field in root.model_fields.items():
        if any(word in inner.model_fields for inner in _models_in(field.annotation)):
            return f": it belongs under {name}"
    if match := closest(word, model.model_fields, cutoff=0.6):
        return f" (did you mean {quote(match)}?)"
    return f"; the keys here are {', '.join(model.model_fields)}"


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)


def _stray_booleans(raw: object, parsed: object, key: Key) -> Iterator[Key]:
    """Where pydantic has read true as 1."""
    if isinstance(raw, bool):
        if type(parsed) in (int, float):
            yield key
    elif isinstance(raw, dict):
        for name, value in raw.items():
            yield from _stray_booleans(value, getattr(parsed, name, None), (*key, name))
    elif isinstance(raw, list) and isinstance(parsed, Sequence):
        for index, (value, item) in enumerate(zip(raw, parsed, strict=False)):
            yield from _stray_booleans(value, item, (*key, index))


def dumps(data: Mapping[str, object], prefix: str = "") -> str:
    """TOML for a mapping with plain keys. None and empty tables are left out."""
    lines, tables = [], []
    for name, value in data.items():
        if isinstance(value, Mapping):
            if body := dumps(value, f"{prefix}{name}."):
                tables.append(f"\n[{prefix}{name}]\n{body}")
        elif isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):
            tables += [f"\n[[{prefix}{name}]]\n{dumps(row, f'{prefix}{name}.')}" for row in value]
        elif value is not None:
            lines.append(f"{name} = {_literal(value)}\n")
    return "".join(lines + tables)


def _literal(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(_literal(item) for item in value)}]"
    if isinstance(value, PurePath):
        value = value.as_posix()
    # JSON's numbers, booleans and strings are TOML's too, but for DEL.
    return json.dumps(value, ensure_ascii=False, allow_nan=False).replace("\x7f", "\\u007f")
