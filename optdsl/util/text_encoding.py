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
# By whether each of four bytes in turn is mostly zero.
_ZERO_PATTERNS: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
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
        if not self.guess:
            return []
        word = _first_foreign(used)
        if word is None:
            return []
        if self.sure:
            return [f"The file is not UTF-8, and was read as {self.guess} ({word!r}). --encoding chooses another."]

        # The word may be spelt otherwise in the file, with escapes or quotes. Its first foreign character is there.
        character = _first_foreign(word) or word
        position = max(self.text.find(word), self.text.find(character), 0)
        line = self.text.count("\n", 0, position) + 1
        raise InputError(
            f"{self.source}, line {line}: the file is not UTF-8 and its encoding is uncertain; as {self.guess} it has "
            f"{word[:60]!r}. Save it as UTF-8, or name the code page, as in --encoding {self.guess}"
        )


def _first_foreign(texts: Iterable[str]) -> str | None:
    for text in texts:
        if not text.isascii():
            return text
    return None


def read_bytes(path: PathLike) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(limits.MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read: {cause}") from None
    if len(data) > limits.MAX_BYTES:
        raise InputError(f"{path}: the file is larger than the limit of {limits.megabytes(limits.MAX_BYTES)}")
    return data


def decode(data: bytes, source: str, encoding: str | None = None) -> Decoded:
    """The text, with `\\n` for every kind of line end. A byte-order mark outranks `encoding`."""
    known = _encoding_by_mark(data) or encoding or _encoding_by_zeros(data)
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
        guess, sure = _guess_code_page(data)
        text = data.decode(guess, errors="replace")
    return Decoded(_cleaned(text, source), source, guess, sure)


def _cleaned(text: str, source: str) -> str:
    """Without a byte-order mark, padding or DOS's end-of-file sign, and without a Markdown fence around it all."""
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{source}: this is not a text file, or it is damaged: it holds NUL bytes")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    fenced = _FENCED.fullmatch(text)
    if fenced:
        return fenced[1]
    return text


def _encoding_by_mark(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    return None


def _encoding_by_zeros(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, from where the zero bytes of its ASCII characters fall."""
    head = data[:4096]
    if b"\0" not in head or len(head) < 4:
        return None
    lanes = [head[start::4] for start in range(4)]
    mostly_zero = tuple(lane.count(0) > len(lane) / 2 for lane in lanes)
    return _ZERO_PATTERNS.get(mostly_zero)


def _guess_code_page(data: bytes) -> tuple[str, bool]:
    """The code page of bytes that are not UTF-8, and whether the text bears it out."""
    if b"\0" in data.rstrip(b"\0"):  # it is not text, and will be refused under any code page
        return "cp1252", True
    # Detectors are misled by the digits of a table, so only the lines with other bytes are judged.
    lines = dict.fromkeys(line for line in data.splitlines() if not line.isascii())
    sample = b"\n".join(lines)[:200_000]
    if _is_western(sample):
        return "cp1252", True
    from charset_normalizer import from_bytes

    words = b" ".join(word for word in re.split(rb'[\s,;"]+', sample) if not word.isascii())
    for match in from_bytes(words):
        # A code page that changes the separators and digits, such as EBCDIC, cannot be the right one.
        if b"a,1\n".decode(match.encoding, errors="replace") == "a,1\n":
            return match.encoding, False
    return "cp1252", False


def _is_western(sample: bytes) -> bool:
    """Whether Windows-1252 gives ordinary signs, and Latin words with an accent here and there."""
    try:
        text = _WESTERN_SIGNS.sub(" ", sample.decode("cp1252"))
    except UnicodeDecodeError:
        return False
    words = {word for word in re.findall(r"[A-Za-z\x80-\uffff]+", text) if not word.isascii()}
    return all(map(_is_western_word, words))


def _is_western_word(word: str) -> bool:
    """Another script, read as Windows-1252, gives long runs of accented letters."""
    if len(word) >= 40 or not _WESTERN_WORD.fullmatch(word):
        return False
    has_plain_letter = re.search("[A-Za-z]", word) is not None
    has_three_accents_together = re.search("[^A-Za-z]{3}", word) is not None
    return (has_plain_letter or word == "à") and not has_three_accents_together
