"""Bytes to text, in whichever encoding a file was saved."""

import re
import unicodedata

from charset_normalizer import CharsetMatch, from_bytes

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.files import File

# A table is mostly digits, so several encodings often fit it equally. The earliest then wins.
_ENCODINGS = [
    "utf_8", "utf_16", "utf_32", "cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030",
    "cp949", "big5", "utf_16_le", "utf_16_be",
]  # fmt: skip
_PLAUSIBLE_NOISE = 0.15


def read_text(file: File) -> str:
    return decode(file.read_bytes(), file.name)[0]


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """Return the text without invisible control characters, and its encoding."""
    if encoding is None:
        found = from_bytes(data, cp_isolation=_ENCODINGS, threshold=10, preemptive_behaviour=False)
        if not found:
            raise InputError(
                f"{name} is not a text file, so it is not a table or a scenario. Save it as UTF-8."
            )
        encoding = _ENCODINGS[min(map(_rank, found))[-1]]
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f'{name}: encoding {encoding!r} is not known. Try "cp1252".') from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name}, line {line}: the text is not valid {encoding}. "
            "Save the file as UTF-8, or correct `encoding`."
        ) from None
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for invisible in "\0\x1a\ufeff\u200b\u200e\u200f":
        text = text.replace(invisible, "")
    if text.startswith("```"):  # copied from a page or a chat with its code fence
        text = re.sub(r"(?m)^```\w*$", "", text)
    return unicodedata.normalize("NFC", text.replace("\u00a0", " ")), encoding.replace("_", "-")


def _rank(match: CharsetMatch) -> tuple[bool, float, int]:
    """Put valid UTF-8 first, since the library scores `gCO₂eq` as noise."""
    place = min(map(_ENCODINGS.index, match.could_be_from_charset))
    return place > 0, max(match.chaos, _PLAUSIBLE_NOISE), place


def is_binary(text: str) -> bool:
    head = text[:4000]
    return len(re.findall("[\x01-\x08\x0e-\x19]", head)) > max(len(head) // 50, 2)
