"""Bytes to text, in whichever encoding a file was saved."""

import re
import unicodedata

from charset_normalizer import from_bytes

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.files import File

# A table has too few letters to tell code pages apart: offered a second one, the library garbles up
# to half of all Western European tables.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252"]
# Other scripts give runs of accented letters, and UTF-16 without its mark gives broken pairs.
_GARBLED = re.compile(r"[\xa1-\xff]{3}|\0.\0.\0[^\0]{2}|[^\0]{2}\0.\0.\0")


def read_text(file: File) -> str:
    return decode(file.read_bytes(), file.name)[0]


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """The text, rid of what editors add unseen, and its encoding."""
    if encoding is None:
        # Judging more than one letter, the library takes valid UTF-8 like `gCO₂eq` for cp1252.
        best = from_bytes(
            data,
            steps=1,
            chunk_size=1,
            threshold=10,
            cp_isolation=_ENCODINGS,
            preemptive_behaviour=False,
        ).best()
        if best is None or (
            (best.encoding == "cp1252" or "\0" in str(best)) and _GARBLED.search(str(best))
        ):
            raise InputError(
                f"{name} is not a text file in Unicode or Windows-1252, so it is not a table or a "
                'scenario. Save it as UTF-8, or give a table its `encoding`, such as "cp1251".'
            )
        encoding = best.encoding.replace("ascii", "utf_8")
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


def is_binary(text: str) -> bool:
    head = text[:4000]
    return len(re.findall("[\x01-\x08\x0e-\x19]", head)) > max(len(head) // 50, 2)
