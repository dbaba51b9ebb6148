"""What a page's address asks for."""

from typing import Annotated, Literal
from urllib.parse import urlencode

from msgspec import Meta, Struct, to_builtins

SPANS_S = {"hour": 3600.0, "day": 86_400.0, "month": 30 * 86_400.0}


class Query(Struct, frozen=True, omit_defaults=True):
    path: str | None = None
    """Without it, the overview, of what matches the search ``q``."""
    q: str = ""
    span: Literal["hour", "day", "month"] = "day"
    until: Annotated[int, Meta(ge=0, le=10**11)] | None = None
    """The end of the record's span, if that is not now."""
    before: Annotated[int, Meta(ge=0, le=2**62)] | None = None
    """The page of the changes of plan, if that is not the latest."""

    def address(self, section: str = "") -> str:
        return f"?{urlencode(to_builtins(self))}{section and '#'}{section}"
