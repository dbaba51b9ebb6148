"""Which characters a name may hold, in the config, on the wire and in a terminal."""

import re

# Python calls these unprintable: the joiners of emoji and of Persian and Indic words, the tags of regional
# flags, and emoji that are newer than its tables.
_PART_OF_A_GLYPH = re.compile("[\u200c\u200d\U000e0020-\U000e007f\U0001f000-\U0001faff]")


def is_printable(text: str) -> bool:
    return text.isprintable() or _PART_OF_A_GLYPH.sub("", text).isprintable()


def is_name(text: str) -> bool:
    """Names become parts of topics, where ``/`` is the separator."""
    return "/" not in text and is_printable(text)
