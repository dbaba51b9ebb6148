"""The files that results go to."""

import os
from collections.abc import Collection
from pathlib import Path

from apcd.errors import InputError
from apcd.tools.report.export import is_export

PAGE_SUFFIXES = (".html", ".htm")


def check_output(option: str, file: Path, suffixes: Collection[str]) -> None:
    """Fail before the work rather than after it, and never let an export replace a lab's log."""
    if file.suffix.lower() not in suffixes:
        raise InputError(f"{option}: the name {file.name!r} must end in {' or '.join(suffixes)}")
    try:
        if file.exists():
            with file.open("r+b") as stream:
                start = stream.read(64)
            if start and file.suffix.lower() not in PAGE_SUFFIXES and not is_export(start):
                raise InputError(f"{option}: {file} exists and is not an export: choose another name")
        _draft_of(file).touch()
        _draft_of(file).unlink()
    except OSError as error:
        raise InputError(f"{option}: {file} cannot be written: {error.strerror}") from None


def write_output(file: Path, text: str) -> None:
    """All of it, or else what the file held stays."""
    draft = _draft_of(file)
    try:
        draft.write_text(text, encoding="utf-8", newline="")
        draft.replace(file.resolve())
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def _draft_of(file: Path) -> Path:
    return file.resolve().with_name(f".apcd-{os.getpid()}.part")
