"""From a file's bytes to text, with a record of how sure the encoding is."""

import codecs
import re
from collections.abc import Iterable
from dataclasses import dataclass

from optdsl.util import limits
from optdsl.util.errors import InputError
from optdsl.util.output import PathLike

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Text pasted from a chat or a wiki. The first line stays, empty, so that line numbers hold.
_FENCED = re.compile(r"```\w*(\n.*\n)```\s*", re.S)
_WESTERN_SIGNS = re.compile(r"[\xa0–—‘’“”…®©™°·×±§«»•]|(?<![^\W\d])[€£¥](?![^\W\d])")
_WESTERN_WORD = re.compile(r"(?:[A-ZÀ-ÏÑ-ÖØ-Ü]*[a-zß-ïñ-öø-üœ]*(?:[A-Z][a-zß-ïñ-öø-üœ]*)*)")


@dataclass(frozen=True)
class Decoded:
    """A file's text. `guess` is the code page where the file does not tell; `sure` is whether the text bears it out."""

    text: str
    source: str
    guess: str | None = None
    sure: bool = True

    def vouch(self, used: Iterable[str]) -> list[str]:
        """Notes for the user, or an error, if a guessed code page touches any of the texts that are `used`."""
        word = next((text for text in used if not text.isascii()), None) if self.guess else None
        if word is None:
            return []
        if self.sure:
            return [f"The file is not UTF-8, and was read as {self.guess} ({word!r}). --encoding chooses another."]
        odd = next(character for character in word if not character.isascii())
        line = self.text.count("\n", 0, max(self.text.find(word), self.text.find(odd), 0)) + 1
        raise InputError(
            f"{self.source}, line {line}: the file is not UTF-8 and its encoding is uncertain; as {self.guess} it has "
            f"{word[:60]!r}. Save it as UTF-8, or name the code page, as in --encoding {self.guess}"
        )


def read_bytes(path: PathLike) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(limits.MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > limits.MAX_BYTES:
        raise InputError(f"{path}: the file is larger than the limit of {limits.megabytes(limits.MAX_BYTES)}")
    return data


def decode(data: bytes, source: str, encoding: str | None = None) -> Decoded:
    """The text, with `\\n` for every kind of line end. A byte-order mark outranks `encoding`."""
    known = next((name for mark, name in _MARKS if data.startswith(mark)), None) or encoding or _wide(data)
    guess = None
    sure = True
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"{source}: unknown encoding {encoding!r}; examples are utf-8, cp1252 and cp1251") from None
    except UnicodeError as error:
        if known:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"{source}, line {line}: the bytes are not valid in the encoding {known}") from None
        guess, sure = ("cp1252", True) if b"\0" in data.rstrip(b"\0") else _code_page(data)
        text = data.decode(guess, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{source}: this is not a text file, or it is damaged: it holds NUL bytes")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    fenced = _FENCED.fullmatch(text)
    if fenced:
        text = fenced[1]
    return Decoded(text, source, guess, sure)


def _wide(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, from where the zero bytes of its ASCII characters fall."""
    head = data[:4096]
    if b"\0" not in head or len(head) < 4:
        return None
    zero = tuple(head[n::4].count(0) > len(head[n::4]) / 2 for n in range(4))
    encodings: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return encodings.get(zero)


def _code_page(data: bytes) -> tuple[str, bool]:
    # Detectors are misled by the digits of a table, so only the lines with other bytes are judged.
    lines = dict.fromkeys(line for line in data.splitlines() if not line.isascii())
    sample = b"\n".join(lines)[:200_000]
    if _western(sample):
        return "cp1252", True
    from charset_normalizer import from_bytes

    words = b" ".join(word for word in re.split(rb'[\s,;"]+', sample) if not word.isascii())
    names = (match.encoding for match in from_bytes(words))
    # A code page that changes the separators and digits, such as EBCDIC, cannot be the right one.
    return next((name for name in names if b"a,1\n".decode(name, errors="replace") == "a,1\n"), "cp1252"), False


def _western(sample: bytes) -> bool:
    """Whether Windows-1252 gives ordinary signs, and Latin words with an accent here and there."""
    try:
        text = _WESTERN_SIGNS.sub(" ", sample.decode("cp1252"))
    except UnicodeDecodeError:
        return False
    words = {word for word in re.findall(r"[A-Za-z\x80-\uffff]+", text) if not word.isascii()}
    return all(
        len(word) < 40
        and _WESTERN_WORD.fullmatch(word)
        and (word == "à" or re.search("[A-Za-z]", word))
        and not re.search(r"[^A-Za-z]{3}", word)
        for word in words
    )
