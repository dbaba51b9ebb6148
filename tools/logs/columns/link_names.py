"""Which link of the config a name in a log stands for."""

import re
from collections.abc import Collection, Mapping
from functools import lru_cache

from apcd.core.network.checked import MAX_NAME_LENGTH
from apcd.errors import InputError, suggestion
from apcd.names import is_name
from apcd.tools.logs.text.lines import tidy

_JOINTS = re.compile(r"[\s_\-‐–—]+")


def _loose(name: str) -> str:
    return _JOINTS.sub("-", tidy(name).casefold())


class LinkNames:
    """With no config, ``known`` is None and any valid name stands for itself."""

    def __init__(self, known: Collection[str] | None, rename: Mapping[str, str]) -> None:
        self.known = None if known is None else dict.fromkeys(known)
        self._alike: dict[str, list[str]] = {}
        for name in known or ():
            self._alike.setdefault(_loose(name), []).append(name)
        self._rename: dict[str, str] = {}
        self._rename = {_loose(old): self.require(new, "--rename") for old, new in rename.items()}
        self.find = lru_cache(maxsize=4096)(self.match)

    def match(self, text: str) -> str | None:
        """The link of this name. Letter case and the kind of dash or space do not count."""
        if renamed := self._rename.get(_loose(text)):
            return renamed
        if self.known is None:
            name = text.strip()
            return name if 0 < len(name) <= MAX_NAME_LENGTH and is_name(name) else None
        if exact := next((name for name in (text, text.strip()) if name in self.known), None):
            return exact
        alike = self._alike.get(_loose(text), [])
        return alike[0] if len(alike) == 1 else None

    def stated(self, text: str) -> str | None:
        """The link, if the config or an option, rather than a lack of either, makes this one."""
        return self.find(text) if self.known is not None or _loose(text) in self._rename else None

    def require(self, name: str, option: str) -> str:
        if link := name if name in (self.known or ()) else self.match(name):
            return link
        raise InputError(f"{option}: there is no link {name!r}{suggestion(name, self.known or ())}")

    @property
    def example(self) -> str:
        return next(iter(self.known or ()), "LINK")
