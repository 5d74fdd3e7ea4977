"""What every table of a TOML file is built from, and the paths that one names."""

from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from dcn.units import MAX_KW

PowerKw = Annotated[float, Field(ge=-MAX_KW, le=MAX_KW)]


class Section(BaseModel):
    """A table of a settings file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class KeyedError(ValueError):
    """A validator's complaint about one key below its own table, so that the line can be named."""

    def __init__(self, cause: str, *key: str | int) -> None:
        super().__init__(cause)
        self.key = key


def resolve_paths(value: object, folder: Path) -> object:
    """The value with each path in it taken relative to the folder of the file that named it."""
    if isinstance(value, Path):
        return resolve_path(value, folder)
    if isinstance(value, list | tuple):
        items = [resolve_paths(item, folder) for item in value]
        same = all(new is old for new, old in zip(items, value, strict=True))
        return value if same else type(value)(items)
    if isinstance(value, BaseModel):
        fields = {name: (old, resolve_paths(old, folder)) for name, old in value}
        changed = {name: new for name, (old, new) in fields.items() if new is not old}
        return value.model_copy(update=changed) if changed else value
    return value


def resolve_path(path: Path, folder: Path) -> Path:
    if path.parts[:1] == ("~",):
        return path.expanduser()
    # A relative path typed on Windows.
    return folder / str(path).replace("\\", "/")
