"""Weather files, known by their content and read by pvlib."""

import re
import tempfile
import warnings
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from dcn.errors import InputError, MissingExtraError
from dcn.files.series.extract import read_samples
from dcn.files.series.options import SeriesSettings
from dcn.files.series.samples import Samples
from dcn.files.series.timeline import Times, arrange
from dcn.files.series.times import DAY_S, UNIX_DAY
from dcn.files.tables.numbers import SENTINELS
from dcn.files.tables.table import MAX_TABLE_BYTES, refuse_too_many_lines
from dcn.files.tables.units import Unit, squash
from dcn.files.text import decode, fault, listing, quote, read_bytes

_SIGN_CHARACTERS = 30_000
"""The longest preambles, EPW's and those of CAMS, are a fifth of this."""
_EPW_HEADER_LINES = 8
_EPW_MISSING = 9999
_IRRADIANCE = re.compile(r"(ghi|dni|dhi|bhi)(_\d|_clear|_extra)?|poa_\w+")
"""pvlib's names. SRML numbers its instruments."""
_GLOBAL = (r"ghi(_\d)?", "poa_global", "ghi_clear")
_POA_PARTS = ["poa_direct", "poa_sky_diffuse", "poa_ground_diffuse"]


@dataclass(frozen=True)
class _Format:
    name: str
    sign: str
    """A pattern for the start of such a file."""
    row: str
    """A pattern for the start of each of its rows."""
    read: Callable[[Any, Path], Any]
    """From pvlib.iotools and a file, a frame."""
    own_column: str | None = None
    """In a format that has a header, the name of the global irradiance."""


_PVGIS_ROW = r"\d{8}:\d{4},"
_PVGIS_JSON_ROW = r'"time(\(UTC\))?": *"\d{8}:'
_FORMATS = (
    _Format(
        "EPW",
        r"LOCATION,([^,\n]*,){5}( *[-+]?[\d.]+ *,){3}",
        r"^ *\d+, *\d+, *\d+,",
        lambda io, f: io.read_epw(f)[0],
    ),
    _Format(
        "TMY3",
        r".*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),.*GHI \(W/m\^2\)",
        r"^\d+/\d+/\d+,",
        lambda io, file: io.read_tmy3(file, map_variables=True)[0],
        "GHI",
    ),
    _Format(
        "PVGIS",
        r"Latitude \(decimal degrees\):(.*\n){1,40}?time\(UTC\),",
        "^" + _PVGIS_ROW,
        lambda io, file: io.read_pvgis_tmy(file, "csv")[0],
        "G(h)",
    ),
    _Format(
        "PVGIS",
        r"Latitude \(decimal degrees\):(.*\n){1,40}?time,",
        "^" + _PVGIS_ROW,
        lambda io, file: io.read_pvgis_hourly(file, "csv")[0],
        "G(i)",
    ),
    _Format(
        "PVGIS",
        r'\s*\{\s*"inputs"(?s:.*)"tmy_hourly"',
        _PVGIS_JSON_ROW,
        lambda io, file: io.read_pvgis_tmy(file, "json")[0],
    ),
    _Format(
        "PVGIS",
        r'\s*\{\s*"inputs"(?s:.*)"hourly"',
        _PVGIS_JSON_ROW,
        lambda io, file: io.read_pvgis_hourly(file, "json")[0],
    ),
    _Format(
        "PSM",
        r"Source,Location ID,.*\n.*\nYear,Month,Day,Hour,",
        r"^\d{4},\d+,\d+,",
        lambda io, file: io.read_nsrdb_psm4(file)[0],
        "GHI",
    ),
    _Format(
        "SURFRAD",
        r".*\n *-?[\d.]+ +-?[\d.]+ +-?\d+ m version +\d+ *\n *\d{4}( +-?[\d.]+){47} *\n",
        r"^ *\d{4} +\d+ +\d+ ",
        lambda io, file: io.read_surfrad(file)[0],
    ),
    _Format(
        "SRML",
        r"\d{5}\t(19|20)\d\d(\t\d{4}\t\d)+\s*\n\d{1,3}\t\d{1,4}\t",
        r"^\d{1,3}\t\d{1,4}\t",
        lambda io, file: io.read_srml(file),
    ),
    _Format(
        "CAMS",
        r"(#.*\n)*?# Title: CAMS.*\n(#.*\n)*?# Observation period;",
        r"^\d{4}-\d\d-\d\dT",
        lambda io, file: io.read_cams(file, label="left")[0],
        "GHI",
    ),
)


def read_weather(settings: SeriesSettings) -> Samples | None:
    """None for any other file, and where the options ask for the file as a plain table."""
    path, column = settings.file, settings.column
    as_table = settings.first_line or settings.time_column or settings.select or settings.sheet
    if as_table or str(column).isdecimal() or not path.is_file():
        return None
    data = read_bytes(path, MAX_TABLE_BYTES)
    try:
        text = decode(path, data, settings.encoding)[0].lstrip("\n")
    except InputError:
        return None
    known = next((each for each in _FORMATS if re.match(each.sign, text[:_SIGN_CHARACTERS])), None)
    if known is None or (known.own_column and column is not None):
        return None
    refuse_too_many_lines(path, text)
    try:
        return _read(known, text, settings)
    except InputError:
        if known.own_column is None:
            raise
    # pvlib wants a file as it was published. One that was cut or edited is still a table.
    return read_samples(settings.model_copy(update={"column": known.own_column}))


def _read(known: _Format, text: str, settings: SeriesSettings) -> Samples:
    path = settings.file
    lines = _row_lines(text, known.row)
    if known.name == "EPW" and lines:
        # pvlib skips a fixed number of lines, whether they are header or data.
        first, *rest = text.split("\n", lines[0] - 1)
        text = "\n".join([first, *["," * 34] * (_EPW_HEADER_LINES - 1), *rest[-1:]])
    # A spreadsheet pads rows with tabs, which pvlib takes for columns and rows.
    frame = _frame(known, re.sub(r"(?<!\t)\t+$", "", text, flags=re.MULTILINE), path)
    if len(frame) != len(lines) or not lines:
        cause = f"pvlib reads {len(frame):,} rows of this {known.name} file's {len(lines):,}"
        raise fault(path, None, f"{cause}: use the file as it was published")
    if "poa_global" not in frame and all(part in frame for part in _POA_PARTS):
        frame["poa_global"] = frame[_POA_PARTS].sum(axis=1, skipna=False)
    name = _column(known, [str(each) for each in frame.columns], settings)
    values = array("d")
    for cell, line in zip(frame[name].tolist(), lines, strict=True):
        try:
            value = float(cell)
        except ValueError:
            raise fault(path, line, f"{quote(cell)} is not a finite number") from None
        absent = value in SENTINELS or (known.name == "EPW" and value >= _EPW_MISSING)
        values.append(float("nan") if absent else value)
    samples = arrange(settings, _times(known, frame), values, lines)
    samples.name, samples.unit = name, Unit("W/m²", "irradiance")
    return samples


def _row_lines(text: str, row: str) -> "array[int]":
    lines, line, counted = array("i"), 1, 0
    for match in re.finditer(row, text, re.MULTILINE):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        lines.append(line)
    return lines


def _frame(known: _Format, text: str, path: Path) -> Any:
    try:
        from pvlib import iotools
    except ImportError:
        raise MissingExtraError(f"{path}: reading {known.name} weather", "weather") from None
    # pvlib opens files in the system's encoding, and downloads a name that starts like an address.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder, "weather")
        copy.write_bytes(text.encode("ascii", errors="replace"))
        try:
            return known.read(iotools, copy)
        except Exception as error:
            # Its readers check nothing, and so fail in any way.
            cause = f"pvlib cannot read this {known.name} file ({quote(error)})"
            raise fault(path, None, f"{cause}: use the file as it was published") from None


def _column(known: _Format, names: list[str], settings: SeriesSettings) -> str:
    names = [name for name in names if _IRRADIANCE.fullmatch(name)]
    column = settings.column
    patterns = _GLOBAL if column is None else (re.escape(squash(str(column))) + r"\d?",)
    for pattern in patterns:
        for name in names:
            if re.fullmatch(pattern, name if column is None else squash(name)):
                return name
    lacks = "global irradiance" if column is None else f"irradiance called {quote(column)}"
    advice = f": set column to one of {listing(names, 12)}" if names else ""
    raise fault(settings.file, None, f"this {known.name} file has no {lacks}{advice}")


def _times(known: _Format, frame: Any) -> Times:
    """On the file's own clock."""
    seconds = frame.index.tz_localize(None).to_numpy().astype("datetime64[s]").astype("int64")
    written = array("d", [UNIX_DAY * DAY_S + t for t in seconds.tolist()])
    if known.name == "EPW":
        # pvlib gives all the rows of an hour the same time.
        hours = [(t, len(list(rows))) for t, rows in groupby(written)]
        written = array("d", [t + 3600 * n / rows for t, rows in hours for n in range(rows)])
    offset = frame.index[0].utcoffset()
    zones = None if offset is None else array("i", [int(offset.total_seconds())]) * len(written)
    return Times(written, "clock", zones)
