"""The devices that dcn ships a description of: register maps, and SunSpec makers' quirks."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pydantic import Field

from dcn.devices.maps.register_map import MapFile, load_for
from dcn.devices.maps.tables import About, RegisterMap, Table
from dcn.devices.settings import DeviceSettings
from dcn.devices.sunspec.quirks import Quirks
from dcn.errors import InputError
from dcn.files.text import hint, quote
from dcn.protocol.sharing import Kind

_FOLDER = Path(__file__).parent
_SUNSPEC = "sunspec"
"""The folder of those that hold quirks. The others hold register maps."""
_NO_QUIRKS = Quirks()


class _SunSpecFile(Table):
    about: About
    manufacturer: str | None = Field(default=None, min_length=1)
    """How the maker's name in model 1 starts. Without it the profile applies only by name."""
    quirks: Quirks = _NO_QUIRKS


@dataclass(frozen=True, slots=True)
class Profile:
    name: str
    path: Path
    about: About
    manufacturer: str | None
    layouts: dict[Kind, RegisterMap]
    """Empty for a SunSpec device."""
    quirks: Quirks = _NO_QUIRKS

    @property
    def kinds(self) -> list[Kind]:
        return list(self.layouts) or self.about.kinds

    @property
    def flash(self) -> list[str]:
        """The registers or points that the device stores."""
        addresses = {at for layout in self.layouts.values() for at in layout.flash_addresses}
        return [*map(str, sorted(addresses)), *self.quirks.stored]


def profile_names() -> list[str]:
    return list(_paths())


@cache
def load_profile(name: str) -> Profile:
    if (path := _paths().get(name)) is None:
        raise InputError(
            f"there is no profile {quote(name)}{hint(name, _paths())}; `dcn profiles` lists them"
        )
    file = MapFile(path)
    if path.parent.name == _SUNSPEC:
        maker = file.validate(_SunSpecFile)
        return Profile(name, path, maker.about, maker.manufacturer, {}, maker.quirks)
    layouts = file.layouts()
    first = next(iter(layouts.values()))
    if first.about is None:
        raise InputError(f"{path}: a profile needs an [about] table")
    return Profile(name, path, first.about, first.manufacturer, layouts)


def layout_for(device: DeviceSettings, lease_s: float) -> RegisterMap | None:
    """The device's own map or its profile's, checked against it. None if it speaks SunSpec."""
    if device.register_map is not None:
        return load_for(device, device.register_map, lease_s)
    if device.profile is not None and (profile := load_profile(device.profile)).layouts:
        return load_for(device, profile.path, lease_s)
    return None


def quirks_for(manufacturer: str | None, profile: str | None = None) -> Quirks:
    """Those of the named profile, or else of the maker that model 1 names."""
    if profile is not None:
        return load_profile(profile).quirks
    name = (manufacturer or "").strip().casefold()
    for stem, path in _paths().items():
        if path.parent.name == _SUNSPEC:
            maker = load_profile(stem)
            if maker.manufacturer and _starts_with_word(name, maker.manufacturer.casefold()):
                return maker.quirks
    return _NO_QUIRKS


def _starts_with_word(text: str, word: str) -> bool:
    """So that SMA is not found in SmartGrid."""
    return text.startswith(word) and not text[len(word) : len(word) + 1].isalpha()


@cache
def _paths() -> dict[str, Path]:
    paths = sorted(_FOLDER.glob("*/*.toml"), key=lambda path: (path.parent, path.stem))
    return {path.stem: path for path in paths}
