"""Reading text files as people save them. Every reader of a user's file starts here."""

import codecs
import re
import unicodedata
from pathlib import Path

from tickwell.errors import InputError

MEGABYTE = 1024 * 1024

# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = [
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_COMMENT = re.compile(rb"(?<![^\r\n])[ \t]*#[^\r\n]*")
# What a web page or a word processor leaves in place of a space or a quote.
_LOOKALIKES = re.compile("[\u00a0\u2007\u200b\u202f\u3000\u2018\u2019\u201c\u201d]")


def read_text(
    path: Path, largest: int = MEGABYTE, *, encoding: str | None = None, lenient_comments: bool = False
) -> str:
    """The text, with no byte-order mark and with plain newlines.

    A code page is never guessed. With `lenient_comments`, none is needed for the lines that start with #.
    """
    try:
        with path.open("rb") as file:
            data = file.read(largest + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > largest:
        raise too_large(path, largest)

    encoding = _marked_encoding(data) or encoding or _unmarked_encoding(data)
    if lenient_comments and encoding == "utf-8":
        data = _COMMENT.sub(lambda comment: comment[0].decode(errors="replace").encode(), data)
    try:
        return plain_text(path, data.decode(encoding))
    except LookupError:
        raise InputError(f"{encoding} is no text encoding. Write it like windows-1252.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        option = ", or give --encoding, such as windows-1252" if lenient_comments else ""
        raise bad_line(path, line, f"this is not {encoding.upper()} text. Save the file as UTF-8{option}.") from None


def plain_text(path: Path, text: str) -> str:
    # A mark at the start of a later line comes from files that were joined. Ctrl-Z is DOS's end of file.
    text = re.sub("(?m)^\ufeff+", "", re.sub("\r+\n|\r", "\n", text)).removesuffix("\x1a")
    if "\x00" in text:
        raise bad_line(path, text.count("\n", 0, text.index("\x00")) + 1, "it holds NUL, so this is no text file.")
    return text


def too_large(path: Path, largest: int) -> InputError:
    return InputError(f"{path} is over {largest // MEGABYTE} MB. Split it into smaller files.")


def bad_line(path: Path, line: int, problem: object) -> InputError:
    return InputError(f"{path}, line {line}: {problem}")


def bad_syntax(path: Path, text: str, line: int, problem: object) -> InputError:
    """A parser's complaint, and what pasting left on its line or the one before, if anything."""
    lines = dict(enumerate(text.split("\n"), 1))
    if lines.get(line, "").startswith("```"):
        return bad_line(path, line, "this is a Markdown fence. Remove it.")
    for number, which in ((line, "The line"), (line - 1, "The line before")):
        if lookalike := _LOOKALIKES.search(lines.get(number, "")):
            return bad_line(path, line, f"{problem} {which} holds a {unicodedata.name(lookalike[0]).lower()}.")
    return bad_line(path, line, problem)


def _marked_encoding(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _unmarked_encoding(data: bytes) -> str:
    # These files start with an ASCII character, which in UTF-16 has one zero byte.
    return {(False, True): "utf-16-le", (True, False): "utf-16-be"}.get(
        (data[:1] == b"\0", data[1:2] == b"\0"), "utf-8"
    )
