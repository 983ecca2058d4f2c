"""Finding files and decoding text, however it was typed or saved."""

import codecs
import io
import os
import stat
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

from torch_prstl.inputs.errors import MissionError, suggest
from torch_prstl.inputs.limits import MAX_DATA_BYTES

_BLOCK = 2**20
_MARKS = {  # UTF-32 first: its little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def locate(path: str, folder: Path) -> Path:
    """The file that `path` means from `folder`, on whichever system the path was typed."""
    path = os.path.expanduser("~") + path[1:] if path.startswith("~/") else path
    spellings = [path, *(unicodedata.normalize(form, path.replace("\\", "/")) for form in ("NFC", "NFD"))]
    return next((folder / spelling for spelling in spellings if os.path.exists(folder / spelling)), folder / path)


def sidecar(path: Path, suffix: str) -> Path | None:
    """The file beside `path` with the same stem and this suffix, if there is one."""
    return next(filter(os.path.isfile, [path.with_suffix(suffix), path.with_suffix(suffix.upper())]), None)


def file_size(path: Path) -> int:
    """The size of an ordinary file, or an error that says why `path` is not one."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        alike = suggest(path.name, (other.name for other in path.parent.glob("*")))
        raise MissionError(f"{path}: no such file; {alike if alike.endswith('?') else 'check the path'}") from None
    except (OSError, ValueError) as error:
        raise MissionError(f"{str(path)[:200]!r}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if not stat.S_ISREG(status.st_mode):
        raise MissionError(f"{path}: is not a file; give the path of the file itself")
    return status.st_size


def read_text(path: str | Path, most_bytes: int = MAX_DATA_BYTES) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with `\\n`."""
    return "".join(read_blocks(Path(path), most_bytes))


def read_blocks(path: Path, most_bytes: int) -> Iterator[str]:
    """The same text in pieces. Each ends with a line, unless that is longer than a piece."""
    require_bytes(path, most_bytes)
    try:
        with path.open("rb") as stream:
            encoding = encoding_of(stream)
            with io.TextIOWrapper(stream, encoding or "ascii") as text:
                while encoding and (block := text.read(_BLOCK) + text.readline(_BLOCK)) and "\0" not in block:
                    yield block.lstrip("\ufeff").rstrip("\x1a")
    except OSError as error:
        raise MissionError(f"{path}: cannot be read: {error.strerror}") from None
    if encoding is None or block:
        raise MissionError(f"{path}: is not text in a known encoding; save it as UTF-8")


def require_bytes(path: Path, most: int) -> None:
    if file_size(path) > most:
        raise MissionError(f"{path}: is past the limit of {most // 2**20} MiB for a file of its kind")


def encoding_of(stream: IO[bytes]) -> str | None:
    """The first that decodes all of it. The stream is left at its start."""
    for encoding in marked_encodings(stream.read(200)) or ["utf-8", "cp1252"]:
        decoder = codecs.getincrementaldecoder(encoding)()
        stream.seek(0)
        with suppress(UnicodeError):
            while block := stream.read(_BLOCK):
                decoder.decode(block)
            decoder.decode(b"", final=True)
            stream.seek(0)
            return encoding
    return None


def marked_encodings(start: bytes) -> list[str]:
    """The one that the first bytes show, if they do."""
    encodings = [name for mark, name in _MARKS.items() if start.startswith(mark)][:1]
    if not encodings and 0 in start[:200]:  # UTF-16 without its mark: ASCII characters have a zero byte
        return ["utf-16-be" if start[:200:2].count(0) > start[1:200:2].count(0) else "utf-16-le"]
    return encodings


def composed(text: str) -> str:
    """The one form of all the ways to type its accents."""
    return unicodedata.normalize("NFC", text)
