"""TOML from users, parsed in linear time and with errors that name the cause, and TOML for them."""

import json
import re
import tomllib
import unicodedata
from typing import Any

from apcd.errors import InputError

MAX_DEPTH = 16  # Several times what any config needs.
FENCED = "is inside a Markdown fence: keep only the lines between the two ``` or ~~~"

_MAX_WORD = 1000  # Python takes quadratic time over a longer number.
_LOOKALIKES = "\u00a0\u2009\u202f\u200b\ufeff“”„‘’−–"
# A closing quote is optional, so that a missing one is not searched for twice.
_TOKEN = re.compile(
    r'''"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'''
    r"""|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|\#[^\n]*+"""
    r"|(?P<mark>[\[\]{}.,=\n])|(?P<word>[\w-]++)",
    re.DOTALL,
)


class NotToml(InputError):
    """The text breaks TOML's own rules."""


def parse_toml(text: str) -> dict[str, Any]:
    _check_limits(text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise NotToml(f"not valid TOML: {error}{_cause(text, str(error))}") from None


def toml_value(value: object, floats: str = "") -> str:
    """``floats`` is their format. Python spells inf as TOML does."""
    if isinstance(value, dict):
        pairs = (f"{toml_value(key)} = {toml_value(one, floats)}" for key, one in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(toml_value(one, floats) for one in value)}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)  # For printable text, a JSON string is a TOML string.
    return format(value, floats) if isinstance(value, float) else str(value)


def is_fenced(text: str) -> bool:
    return any(line.lstrip().startswith(("```", "~~~")) for line in text.split("\n"))


def _check_limits(text: str) -> None:
    """``tomllib`` takes quadratic time and memory over the parts of a key, and recurses into brackets."""
    brackets = dots = 0
    for token in _TOKEN.finditer(text):
        if mark := token["mark"]:
            brackets = max(brackets + (mark in "[{") - (mark in "]}"), 0)
            dots = dots + 1 if mark == "." else 0
        if brackets > MAX_DEPTH or dots >= MAX_DEPTH:
            trouble = f"is nested more than {MAX_DEPTH} deep"
        elif len(token["word"] or "") > _MAX_WORD:
            trouble = f"has a key or number of more than {_MAX_WORD:,} characters"
        else:
            continue
        line = text.count("\n", 0, token.start()) + 1
        raise InputError(f"line {line} {trouble}, which is the limit")


def _cause(text: str, error: str) -> str:
    """What copying from a web page, a chat or a word processor has done to the text."""
    at = re.search(r"at line (\d+)", error)
    lines = text.split("\n")
    line = lines[int(at[1]) - 1] if at else lines[-1]
    if is_fenced(text):
        return f"; it {FENCED}"
    odd = next((char for char in line if char in _LOOKALIKES), None)
    return f"; the line holds a {unicodedata.name(odd).lower()}" if odd else ""
