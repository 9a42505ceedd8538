"""From a file's bytes to UTF-8."""

import locale
import re
from contextlib import suppress
from json import detect_encoding

import charset_normalizer

from .notes import note
from .options import Reading

_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "cp949", "gbk", "cp950"]
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{3}")  # A Western word has one or two accents in a row.


def to_utf8(data: bytes, reading: Reading) -> bytes:
    if encoding := reading.encoding:
        reading.found["encoding"] = str(encoding)
    else:  # By a byte order mark, or by the zeros that UTF-16 and UTF-32 put in a digit.
        encoding = next((e for e in map(detect_encoding, (data, data[-4:])) if e != "utf-8"), None)
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}: try one such as cp1252") from None
        except UnicodeDecodeError as error:
            if reading.encoding:
                raise ValueError(f"byte {error.start} is not {encoding}: see --encoding") from None
            text = "\0" if b"\0" in data else _decode_code_page(data, reading)
        data = text.removeprefix("\ufeff").encode()
    if b"\0" in data:
        raise ValueError("this is no text, .xlsx or Parquet file: save it as one of those")
    return data.removesuffix(b"\x1a")  # DOS's mark for the end of a file


def _decode_code_page(data: bytes, reading: Reading) -> str:
    """The first under which the wanted names appear. A wrong one can misspell only names."""
    cells = re.split(rb"[\r\n,;\t]", data[: 2**20])
    sample = b" ".join([cell for cell in dict.fromkeys(cells) if not cell.isascii()][:200])
    guess = None
    if _OTHER_SCRIPT.search(sample) and not reading.legacy:  # It needs more text than a header has.
        found = charset_normalizer.from_bytes(b" ".join([sample] * 8), cp_isolation=_CODE_PAGES)
        guess = found[0].encoding if found else None
    names = [name.casefold() for name in reading.wanted if not name.isascii()][:20]
    earlier, local = reading.earlier.get("encoding"), locale.getpreferredencoding(False)
    fitting = []
    for encoding in dict.fromkeys(filter(None, (earlier, local, guess, *_CODE_PAGES, "latin-1"))):
        with suppress(UnicodeDecodeError):
            folded = data.decode(encoding).casefold()
            fitting.append(encoding)
            if all(name in folded for name in names):
                break
    else:
        encoding = fitting[0]
    if not names and encoding != earlier:
        shown = sample.decode(encoding, "replace")[:30]
        note(f"the file is read as {encoding}: if {shown!r} looks wrong, name its --encoding")
    reading.found["encoding"] = encoding
    return data.decode(encoding)
