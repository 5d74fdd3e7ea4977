"""A user's file as text, in whatever encoding it was saved, and the wording of its faults."""

import codecs
import difflib
import re
import stat
import sys
from collections.abc import Iterable
from pathlib import Path

from dcn.errors import InputError

LEGACY_ENCODING = "cp1252"
MEGABYTE = 1_000_000

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY = re.compile(r"[\x00-\x08]")


def place(path: Path, line: int | None = None) -> str:
    return f"{path}:{line}" if line else str(path)


def fault(path: Path, line: int | None, cause: str) -> InputError:
    return InputError(f"{place(path, line)}: {cause}")


def warn(path: Path, line: int | None, what: str) -> None:
    """Say what was skipped or assumed in reading a file, so that nothing is done silently."""
    print(f"warning: {place(path, line)}: {what}", file=sys.stderr)


def quote(value: object) -> str:
    """A user's value for a message: short, on one line and with no control characters."""
    text = str(value)
    return repr(text if len(text) <= 70 else text[:67] + "...")


def listing(values: Iterable[object], most: int = 6) -> str:
    items = list(values)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(quote(item) for item in items[:most]) + more


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def closest(word: str, known: Iterable[str], cutoff: float = 0.75) -> str | None:
    folded = {each.casefold(): each for each in known}
    found = difflib.get_close_matches(word.casefold()[:100], folded, n=1, cutoff=cutoff)
    return folded[found[0]] if found else None


def hint(word: str, known: Iterable[str]) -> str:
    match = closest(word, known)
    return f" (did you mean {quote(match)}?)" if match else ""


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    too_big = f"the file is over the limit of {limit_bytes // MEGABYTE} MB"
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise fault(path, None, "this is a folder, not a file")
        if status.st_size > limit_bytes:
            raise fault(path, None, too_big)
        with path.open("rb") as file:
            # A pipe states no size.
            data = file.read() if status.st_size else file.read(limit_bytes + 1)
    except FileNotFoundError:
        raise fault(path, None, "no such file") from None
    except OSError as error:
        raise fault(path, None, f"cannot be read: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{quote(path)} is not a file name") from None
    if len(data) > limit_bytes:
        raise fault(path, None, too_big)
    return data


def decode(path: Path, data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page had to be guessed."""
    encoding = _marked_encoding(data) or encoding
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise fault(path, None, f"there is no encoding called {quote(encoding)}") from None
    except UnicodeError as error:
        if encoding is not None:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise fault(path, line, f"the text is not valid {encoding}") from None
        text, guessed = data.decode(LEGACY_ENCODING, errors="replace"), True
    # Old tools end a file with Ctrl-Z, a power cut pads it with NULs, and joining files leaves
    # byte-order marks in the middle.
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if _BINARY.search(text, 0, 4096):
        raise fault(path, None, "this is not a text file")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, guessed


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark shows as a zero in every other byte.
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return None
