"""HTML and SVG built as a tree, so that no string is ever read as markup."""

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, tostring

from apcd.terminal import printable
from apcd.tools.logs.text.dates import format_time

Content = Element | str | None


def element(tag: str, *children: Content, **attributes: str | float | None) -> Element:
    """Write ``class_`` for ``class`` and ``aria_label`` for ``aria-label``. None is left out."""
    given = {key: value for key, value in attributes.items() if value is not None}
    node = Element(tag, {key.rstrip("_").replace("_", "-"): printable(str(v)) for key, v in given.items()})
    for child in children:
        if isinstance(child, Element):
            node.append(child)
        elif child is not None and len(node):
            node[-1].tail = (node[-1].tail or "") + printable(child)
        elif child is not None:
            node.text = (node.text or "") + printable(child)
    return node


def table(kind: str, headings: Sequence[str], rows: Iterable[Sequence[Content]]) -> Element:
    """In a box that scrolls. The style sheet aligns the columns of each ``kind``."""
    head = element("thead", element("tr", *(element("th", text, scope="col") for text in headings)))
    body = element("tbody", *(element("tr", *(element("td", cell) for cell in row)) for row in rows))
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
