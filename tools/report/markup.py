"""HTML and SVG built as a tree, so that no string is ever read as markup."""

import re
from collections.abc import Iterable, Sequence
from itertools import cycle
from xml.etree.ElementTree import Element, SubElement, tostring

from apcd.terminal import printable
from apcd.tools.logs.text.dates import format_time

Content = Element | str | None

_WORD = r"(?<![^\s“'(])[^\s“'(]*?[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc](?:\S*\w)?"
_RIGHT_TO_LEFT = re.compile(rf"({_WORD}(?: {_WORD}| \d+\b(?!\.\d))*)")
"""A name in such a script. Unless it is isolated, it swaps places with the names and numbers beside it."""


def element(tag: str, *children: Content, **attributes: str | float | None) -> Element:
    """Write ``class_`` for ``class`` and ``aria_label`` for ``aria-label``. None is left out."""
    given = {key: value for key, value in attributes.items() if value is not None}
    node = Element(tag, {key.rstrip("_").replace("_", "-"): printable(str(v)) for key, v in given.items()})
    for child in children:
        if isinstance(child, Element):
            node.append(child)
        elif child is not None and tag in ("title", "text"):  # These can hold no bdi element.
            _write(node, _RIGHT_TO_LEFT.sub("\u2068\\1\u2069", printable(child)))
        elif child is not None:
            for is_name, text in zip(cycle((False, True)), _RIGHT_TO_LEFT.split(printable(child))):
                _write(SubElement(node, "bdi") if is_name else node, text)
    return node


def _write(node: Element, text: str) -> None:
    if len(node):
        node[-1].tail = (node[-1].tail or "") + text
    else:
        node.text = (node.text or "") + text


def table(kind: str, headings: Sequence[str], rows: Iterable[Sequence[Content]]) -> Element:
    """In a box that scrolls. The style sheet aligns the columns of each ``kind``."""
    head = element("thead", element("tr", *(element("th", text, scope="col") for text in headings)))
    body = element("tbody")
    for row in rows:
        cells = (element("td", cell, data_heading=text) for text, cell in zip(headings, row, strict=True))
        body.append(element("tr", *cells))
    return element("div", element("table", head, body, class_=kind), class_="scroll", tabindex=0)


def remark(text: str) -> Element:
    return element("p", text, class_="remark")


def bullets(tag: str, items: Iterable[Content], **attributes: str | float) -> Element:
    return element(tag, *(element("li", item) for item in items), **attributes)


def page(title: str, head: Iterable[Element], body: Iterable[Content]) -> str:
    viewport = element("meta", name="viewport", content="width=device-width, initial-scale=1")
    top = element("head", element("meta", charset="utf-8"), viewport, element("title", title), *head)
    return f"<!DOCTYPE html>\n{html(element('html', top, element('body', *body), lang='en'))}\n"


def html(root: Element) -> str:
    return tostring(root, encoding="unicode", method="html")


def format_moment(ts: float) -> str:
    """In UTC, to the millisecond at most."""
    return format_time(round(ts, 3)).replace("T", " ").removesuffix("Z")[:23]
