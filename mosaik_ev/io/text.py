"""Bytes to text, in whichever encoding a file was saved."""

import re
import unicodedata
from io import BytesIO
from itertools import islice

from charset_normalizer import CharsetMatch, from_bytes

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.files import File

_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_NARROW = ["utf_8", "cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
# The library scores `Dvoøák` as high as `Dvořák`, but no one language has both ø and á.
_ALPHABETS = {
    "cp1252": "àâçéèêëîïôùûüÿ äåéöüß åæéø áéíñóúüªº àáâãçéêíóôõú àèéìòùíïóúç áæðéíóöúþ",
    "cp1250": "ąćęłńóśźż áäčďéěíĺľňóôŕřťúůý áéíóöőúüű čćđ ăâîşţ äöüß",
}
_NO_WORD = re.compile(
    r"[\0-@\[-`{-~\u2013-\u2026\xa0\xb4\xd7€°«»µ²·§±©®™]|m³|¹(?!\w)|£(?![a-zó]{3})|œ(?=[ui])"
)


def read_text(file: File) -> str:
    return decode(file.read_bytes(), file.name)[0]


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """Return the text without invisible control characters, and its encoding."""
    if encoding is None:
        head = data[:400].rstrip(b"\0")
        is_wide = head[:2] in (b"\xff\xfe", b"\xfe\xff") or head.count(0) > len(head) / 5
        found = from_bytes(
            data if is_wide else _beyond_ascii(data),
            cp_isolation=_WIDE if is_wide else _NARROW,
            threshold=10,
            preemptive_behaviour=False,
        )
        if not found:
            raise InputError(
                f"{name} is not a text file, so it is not a table or a scenario. Save it as UTF-8."
            )
        encoding = _page(min(found, key=_rank))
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


def _beyond_ascii(data: bytes) -> bytes:
    """Return only the cells that are not ASCII, since the others fit every code page."""
    lines = islice((line for line in BytesIO(data) if not line.isascii()), 2000)
    cells = re.split(rb"[,;\t\r\n]", b"".join(lines))
    return b" ".join(cell for cell in cells if not cell.isascii())


def _page(match: CharsetMatch) -> str:
    return min(match.could_be_from_charset, key=(_NARROW + _WIDE).index)


def _rank(match: CharsetMatch) -> tuple[float, ...]:
    """Put Unicode first, then the fewest words that no language spells, then the library's pick."""
    page = _page(match)
    if page.startswith("utf"):
        return -1, match.chaos
    # Any language borrows `Škoda`, but Japanese bytes give š and ž without plain letters.
    latin = "|".join(
        f"[{own}]+|(?=.*[a-z])[a-zšž{own}]+" for own in _ALPHABETS.get(page, "").split()
    )
    words = {w for w in _NO_WORD.split(str(match).lower()) if not w.isascii()}
    odd = [not re.fullmatch(latin or "[^a-z]+", w) for w in words if len(w) > 2 or not latin]
    share = sum(odd) / len(odd) if odd else float(page != "cp1252")
    score = (share / 2, -1.0) if latin else (match.chaos, -match.coherence)
    return share, *score, _NARROW.index(page)


def is_binary(text: str) -> bool:
    head = text[:4000]
    return len(re.findall("[\x01-\x08\x0e-\x19]", head)) > max(len(head) // 50, 2)
