"""Bytes to text, in whichever encoding a file was saved."""

import codecs
import re
import unicodedata

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.files import File

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5", "cp1252"]


def read_text(file: File) -> str:
    return decode(file.read_bytes(), file.name)[0]


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str, bool]:
    """The text, rid of what editors add unseen; its encoding; and whether that is only a guess."""
    stated, guessed = encoding or _evident_encoding(data), False
    try:
        text = data.decode(stated or "utf-8")
    except LookupError:
        raise InputError(f'{name}: encoding {encoding!r} is not known. Try "cp1252".') from None
    except UnicodeError as error:
        if stated:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            remedy = "Save the file as UTF-8" + ", or correct `encoding`" * bool(encoding)
            raise InputError(
                f"{name}, line {line}: the text is not valid {stated}. {remedy}."
            ) from None
        stated = _legacy_encoding(data)
        text = data.decode(stated, errors="replace")
        guessed = stated != "cp1252" or "\ufffd" in text
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for invisible in "\0\x1a\ufeff\u200b\u200e\u200f":
        text = text.replace(invisible, "")
    text = text.replace("\u00a0", " ")
    if text.startswith("```"):  # copied from a page or a chat with its code fence
        text = re.sub(r"(?m)^```\w*$", "", text)
    return unicodedata.normalize("NFC", text), stated or "utf-8", guessed


def is_binary(text: str) -> bool:
    head = text[:4000]
    return len(re.findall("[\x01-\x08\x0e-\x19]", head)) > max(len(head) // 50, 2)


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy_encoding(data: bytes) -> str:
    """Detectors misjudge a few accents among digits, so they only get whole foreign words."""
    head = data[:1_000_000]
    if not re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x9f][\x40-\xfc]){3}", head):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = [cell for cell in re.split(rb"[,;\t\r\n]", head) if not cell.isascii()]
    best = from_bytes(b" ".join(words[:2000]), cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best else "cp1252"
