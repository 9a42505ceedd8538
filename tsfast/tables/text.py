"""From a file's bytes to UTF-8."""

import codecs
import locale
import warnings

from .options import Reading

_BYTE_ORDER_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "cp949", "gbk", "cp950")


def to_utf8(data: bytes, reading: Reading) -> bytes:
    if data.startswith(_NOT_TEXT):
        raise ValueError("this is a workbook, archive or other binary file: save it as CSV")
    encoding = reading.encoding or _unicode_encoding(data)
    if encoding or not data.isascii():
        data = _decode(data, encoding, reading).removeprefix("\ufeff").encode()
    if reading.encoding:
        reading.found["encoding"] = str(reading.encoding)
    if b"\0" in data:
        raise ValueError("this is not a text file: save it as CSV, or name its --encoding")
    return data.removesuffix(b"\x1a")  # DOS's mark for the end of a file


def _decode(data: bytes, encoding: str | None, reading: Reading) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}: try one such as cp1252") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"byte {error.start} is not valid {encoding}: name the right one with --encoding"
            ) from None
    return _decode_code_page(data, reading)


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte, which shows it even without a mark.
    head = data[:4096]
    for high_bytes, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _decode_code_page(data: bytes, reading: Reading) -> str:
    """Code pages agree on digits, so a wrong one can only misspell names."""
    names = [name.casefold() for name in reading.wanted if not name.isascii()][:20]
    earlier = reading.earlier.get("encoding")
    first = None
    local = locale.getpreferredencoding(False)
    for encoding in (earlier or "ascii", local, *_CODE_PAGES, "latin-1"):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        first = first or (encoding, text)
        if not names:
            break
        folded = text.casefold()
        if all(name in folded for name in names):
            reading.found["encoding"] = encoding
            return text
    assert first is not None  # latin-1 decodes anything
    if first[0] != earlier:
        warnings.warn(
            f"the file is not UTF-8 and was read as {first[0]}: "
            "if names look wrong, give its code page with --encoding",
            stacklevel=2,
        )
    return first[1]
