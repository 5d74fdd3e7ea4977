"""The units that a header or a cell states, and what is left of a header without them."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal, NamedTuple

Quantity = Literal[
    "power",
    "energy",
    "apparent power",
    "reactive power",
    "ramp",
    "time",
    "fraction",
    "frequency",
    "irradiance",
    "irradiation",
    "other",
]
"""`other` is plainly a unit, but not one that can be converted."""


class Unit(NamedTuple):
    text: str
    quantity: Quantity
    factor: float = 1.0
    """To kW, kWh, kVA, kvar, kW/s, s, 1, Hz, W/m² or Wh/m²."""

    def equals(self, other: "Unit") -> bool:
        return self[1:] == other[1:]


class Heading(NamedTuple):
    stem: str
    """Squashed, without its units."""
    units: tuple[Unit, ...]
    """Those in brackets come first."""
    asides: tuple[str, ...]
    """What is in brackets and is no unit."""


_SECONDS = {
    spelling: seconds
    for spellings, seconds in (
        ("ns nanoseconds", 1e-9),
        ("us μs microseconds", 1e-6),
        ("ms msec millis milliseconds", 1e-3),
        ("s sec secs second seconds", 1.0),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days", 86_400.0),
    )
    for spelling in spellings.split()
}
_LANGLEY_WH_M2 = 41_840 / 3600
_PLAIN: dict[str, tuple[Quantity, float]] = {
    **dict.fromkeys(("%", "pct", "percent"), ("fraction", 0.01)),
    **dict.fromkeys(("‰", "permille"), ("fraction", 0.001)),
    **dict.fromkeys(("pu", "/unit", "kw/kwp", "w/wp"), ("fraction", 1.0)),
    **dict.fromkeys(("hz", "hertz"), ("frequency", 1.0)),
    "mhz": ("frequency", 0.001),
    **dict.fromkeys(("langley", "langleys", "cal/cm2"), ("irradiation", _LANGLEY_WH_M2)),
    **{spelling: ("time", seconds) for spelling, seconds in _SECONDS.items()},
}
_PREFIXES = {"": 1.0, "k": 1e3, "kilo": 1e3, "m": 1e6, "mega": 1e6, "g": 1e9, "giga": 1e9}
_ELECTRIC = re.compile(
    r"(?P<prefix>kilo|mega|giga|[kmg]?)"
    r"(?:(?P<wh>(?:w|watt-?)h(?:rs?|ours?)?)|(?P<w>w|watts?)|(?P<j>j|joules?)|(?P<va>var?))"
    r"-?(?:p|peak|c|ac|dc|e|el)?"
    # The raised 2 of an area seldom survives a change of code page.
    r"(?P<area>/?c?m-?2|/c?m(?:â2|[?\ufffd]{1,2})|/(?:sq|q)m)?"
    r"(?:/(?P<per>[a-z]+))?"
)
_FOREIGN = re.compile(
    r"[km]?(?:v|varh|vah|lux|lx|bar|pa|btu|ah)|hpa|hp|ka|ma|amps?|deg[cf]?|ly"
    r"|.*°.*|.*[^\W\d].*/.*[^\W\d].*|.*m-2.*|[x×]\d.*|\d.*(?:w|wh|hz|%|m2)"
)
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_WORD_BREAK = re.compile(r"[\s_,:]+|(?<=[a-z]{2})(?=(?:kW|MW|GW)h?(?![a-z]))|(?<=\w)(?=%)")
_LONGEST_UNIT_WORDS = 4
_LONGEST_HEADER = 200


def squash(header: str) -> str:
    """A header without case, spacing or punctuation: `Rated (kW)` and `rated_kw` are the same."""
    plain = unicodedata.normalize("NFKC", header).casefold().replace("%", "pct")
    return re.sub(r"[\W_]+", "", plain)


def without_brackets(header: str) -> str:
    return _BRACKETS.sub(" ", unicodedata.normalize("NFKC", header)).strip()


def parse_unit(text: str) -> Unit | None:
    """The unit that this text is, brackets aside."""
    text = text.strip().strip("()[]").strip()
    spelt = unicodedata.normalize("NFKC", text[:_LONGEST_HEADER]).replace("\N{MINUS SIGN}", "-")
    spelt = re.sub(r"^(?:in|en) +", "", spelt, flags=re.IGNORECASE)
    key = re.sub(r"(?<![a-z])per(?![a-z])(?! ?(?:cent|mille))", "/", spelt.lower())
    key = re.sub(r"[\s_.*^·{}]+", "", key)
    if key in _PLAIN:
        return Unit(text, *_PLAIN[key])
    if match := _ELECTRIC.fullmatch(key):
        return Unit(text, *_electric(match, milli=spelt.startswith("mW")))
    return Unit(text, "other") if _FOREIGN.fullmatch(key) else None


def _electric(match: re.Match[str], milli: bool) -> tuple[Quantity, float]:
    size, per_s = _PREFIXES[match["prefix"]], _SECONDS.get(match["per"] or "")
    energy = bool(match["wh"] or match["j"])
    if match["j"]:
        size /= 3600
    if match["per"] and per_s is None:
        return "other", 1.0
    if match["area"] and not match["va"]:
        # No sun gives megawatts on a square metre.
        size *= 1e-9 if match["prefix"] == "m" and not match["j"] else 1
        size *= 1e4 if "c" in match["area"] else 1
        if per_s is None:
            return "irradiation" if energy else "irradiance", size
        return ("irradiance", size * 3600 / per_s) if energy else ("other", 1.0)
    # mW is too likely a slip for MW to be taken as either.
    if milli or match["area"] or (per_s and not match["w"]):
        return "other", 1.0
    if per_s:
        return "ramp", size / 1e3 / per_s
    if match["va"]:
        return "apparent power" if match["va"] == "va" else "reactive power", size / 1e3
    return "energy" if energy else "power", size / 1e3


@lru_cache(maxsize=4096)
def heading(header: str) -> Heading:
    """`Rated power (W)`, `ghi_wh_m2` and `Load in MW` each state a unit."""
    units: list[Unit] = []
    asides: list[str] = []

    def take(match: re.Match[str]) -> str:
        found = [unit for part in re.split(r"[,;] ", match[1]) if (unit := parse_unit(part))]
        units.extend(found)
        if not found and squash(match[1]):
            asides.append(match[1].strip())
        return " " if found else f" {squash(match[1])} "

    text = _BRACKETS.sub(take, unicodedata.normalize("NFKC", header[:_LONGEST_HEADER]))
    words = [word for word in _WORD_BREAK.split(text) if word]
    if found := _unit_among(words, time_too=not units):
        start, end, unit = found
        units.append(unit)
        start -= start > 0 and words[start - 1].lower() in ("in", "en")
        del words[start:end]
    return Heading(squash(" ".join(words)), tuple(units), tuple(asides))


def units_in_title(title: str) -> list[Unit]:
    """In a sentence, only `(MW)` and a closing `in MW` are units: MW Solar is a name."""
    texts = _BRACKETS.findall(unicodedata.normalize("NFKC", title))
    texts += re.findall(r"\b(?:in|en) (\S+?)\.?$", title.strip())
    return [unit for text in texts if (unit := parse_unit(text))]


def _unit_among(words: list[str], time_too: bool) -> tuple[int, int, Unit] | None:
    """The longest run of words that is a unit. What could be a mere word counts only at the end."""
    timed = None
    for size in range(min(len(words), _LONGEST_UNIT_WORDS), 0, -1):
        for start in range(len(words) - size, -1, -1):
            run, last = words[start : start + size], start + size == len(words)
            unit = parse_unit(" ".join(run))
            sized = start > 0 and words[start - 1].replace(".", "").isdecimal()
            letter = (
                unit is not None and len(unit.text) == 1 and not (last and run[0] not in "dDjJ")
            )
            if unit is None or sized or letter:
                continue
            if unit.quantity == "time":
                timed = timed or ((start, start + size, unit) if last and time_too else None)
            elif unit.quantity != "other" or (size == 1 and "/" in unit.text and last):
                return start, start + size, unit
    return timed
