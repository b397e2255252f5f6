"""Reading text files as people save them."""

import codecs
from pathlib import Path

from tickwell.errors import InputError


def read_text(path: Path) -> str:
    data = path.read_bytes()
    marked_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if marked_utf16 else "utf-8-sig").replace("\r\n", "\n")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8. Save it as UTF-8.") from None
