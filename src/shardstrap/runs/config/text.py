"""A config file's bytes as TOML values, whichever editor saved it."""

from __future__ import annotations

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from shardstrap import limits
from shardstrap.errors import OptionError

_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Strings and comments are matched first and kept, so only what lies between them is mended.
# One that is never closed matches too, or each of its quotes would start a new search.
_TYPOGRAPHY = re.compile(
    r'(?P<kept>"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|\'\'\'.*?(?:\'{3,5}|\Z)'
    r'|"(?:\\.|[^"\\\n])*"?|\'[^\'\n]*\'?|#[^\n]*)'
    r"|[\u201c\u201e](?P<double>[^\u201c\u201d\u201e\n]*)[\u201c\u201d]"
    r"|\u2018(?P<single>[^\u2018\u2019\n]*)\u2019"
    r"|(?P<minus>[\u2212\u2013](?=\d))"
    r"|[\u00a0\u2000-\u200b\u202f\u3000\ufeff]",
    re.DOTALL,
)
# Western text has its accented letters one or two at a time. Cyrillic, Greek or East Asian text
# read as Western has long runs of them, and UTF-8 has pairs that start with these two.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[\xc2\xc3][^\x00-\x7f\xc0-\xff]")
_HINTS = (
    (r"^\s*```", "Remove the lines of backticks that came with the copied text."),
    (
        r"\"[^\"]*\\",
        "In double quotes a backslash starts an escape: write paths with / or in 'single quotes'.",
    ),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*(None|null|NULL)\b", "To leave an option unset, leave its line out."),
    (r"=\s*-?\d+,\d+\s*(#|$)", "Write numbers with a decimal point and no thousands separator."),
    (r"[=\[,]\s*-?\.\d", "Write a zero before the decimal point, as in 0.5."),
    (r"=\s*[^\s\"'\[{\d+-]", 'Text needs quotes, as in model = "logit".'),
    (r"^\s*\[(analysis|check)\]", "Start each analysis or check with double brackets."),
    (r"^\s*\w+\s*:", "Write key = value, with an equals sign."),
)


def read_toml(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Return the values in a config file, and notes on how it was read."""
    try:
        with path.open("rb") as file:
            content = file.read(limits.MAX_CONFIG_BYTES + 1)
    except FileNotFoundError:
        raise OptionError(
            f"There is no config file at {path}. `shardstrap example mortgage DIR` writes one."
        ) from None
    except IsADirectoryError:
        raise OptionError(f"{path} is a folder. Give the config's .toml file.") from None
    except OSError as error:
        raise OptionError(f"Cannot read the config file {path}: {error.strerror}.") from None
    if len(content) > limits.MAX_CONFIG_BYTES:
        raise OptionError(
            f"{path} is over {limits.MAX_CONFIG_BYTES:,} bytes, too large for a config. "
            "Give the TOML file here, and a data file with --data."
        )
    return parse_toml(content, path.name)


def parse_toml(content: bytes, name: str) -> tuple[dict[str, Any], list[str]]:
    """Return the values in a config's bytes, and notes on how they were read."""
    text, guessed = _decode(content, name)
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\x00")
    text = _TYPOGRAPHY.sub(_mend, text)
    unknown_encoding = OptionError(
        f"{name} is neither UTF-8 nor Western European text, and its code page cannot be told "
        "from its bytes. Save it as UTF-8."
    )
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        if guessed and _NOT_WESTERN.search(text):
            raise unknown_encoding from None
        raise OptionError(_syntax_message(str(error), text, name)) from None
    except (RecursionError, ValueError):
        raise OptionError(f"{name} has a value nested too deeply, or a number too long.") from None
    if guessed and not (read := json.dumps(values, ensure_ascii=False, default=str)).isascii():
        if _NOT_WESTERN.search(read):  # A garbled label in a filter would pick the wrong rows.
            raise unknown_encoding
        return values, [
            f"{name} is not UTF-8, so it was read as Windows-1252 (Western European). "
            "If it is in another code page, save it as UTF-8."
        ]
    return values, []


def _decode(content: bytes, name: str) -> tuple[str, bool]:
    """Return the text, and whether its encoding had to be assumed."""
    encoding = next((code for mark, code in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and len(content) > 1 and content[:2].count(0) == 1:
        encoding = "utf-16-le" if content[1] == 0 else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8-sig"), False
    except UnicodeDecodeError:
        if encoding is not None or b"\x00" in content:
            raise OptionError(f"{name} is not a text file. Save the config as UTF-8.") from None
    return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), True


def _mend(match: re.Match[str]) -> str:
    if match["kept"] is not None:
        return match["kept"]
    if match["double"] is not None:
        return '"' + match["double"].replace("\u2018", "'").replace("\u2019", "'") + '"'
    if match["single"] is not None:
        return f"'{match['single']}'"
    return "-" if match["minus"] else " "


def _syntax_message(problem: str, text: str, name: str) -> str:
    # The line itself is never quoted back: it may hold a storage key.
    message = f"{name} is not valid TOML: {problem}."
    if not name.lower().endswith((".toml", ".txt")):
        return f"{message} Give the config here, and a data file with --data."
    lines = text.rstrip("\n").split("\n")
    position = re.search(r"line (\d+)", problem)
    line = lines[min(int(position[1]), len(lines)) - 1] if position else lines[-1]
    if "overwrite" in problem:
        return f"{message} That key is given twice."
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
    return f"{message} {hint}".rstrip()
