"""The example fleets: `configs/` in a checkout, and `dcn/examples/` in an installed wheel."""

from pathlib import Path

from dcn.errors import InputError
from dcn.files.text import quote


def _folder() -> Path:
    package = Path(__file__).resolve().parents[1]
    checkout = package.parent / "configs"
    return package / "examples" if (package / "examples").is_dir() else checkout


def example_names() -> list[str]:
    return sorted(each.parent.name for each in _folder().glob("*/fleet.toml"))


def example_path(name: str) -> Path:
    """The folder of the example with this name."""
    names = example_names()
    if name not in names:
        raise InputError(f"there is no example {quote(name)}: choose {' or '.join(names)}")
    return _folder() / name
