"""Which state folder is a config's own.

A daemon drops the values and plans that its config does not have, so two configs must never open one store.
The first to run has the folder that the settings name, and each further one has a folder inside it.
"""

import contextlib
import itertools
import os
from pathlib import Path

from apcd.config import Config
from apcd.daemon.state.folder import STORE_NAME, StateFolder
from apcd.daemon.state.store import DamagedStoreError, read_store
from apcd.errors import ApcdError

_OWNER = "config_path"
"""Holds the way from the folder to its config, which stays true if both are moved or copied together."""


def claim_state(file: Path, config: Config) -> StateFolder:
    """The config's folder, else one whose config is gone or unknown and fits this one, else a new one."""
    file, top = file.parent.resolve() / file.name, config.daemon.state_folder
    try:
        folders = [top, *sorted(mark.parent for mark in top.glob(f"*/{_OWNER}"))]
        owners = {folder: _owner(folder) for folder in folders}
        own = (folder for folder, owner in owners.items() if owner and owner.samefile(file))
        left = (folder for folder, owner in owners.items() if not owner and _fits(folder, config))
        names = (top / f"{file.stem}-{number}" for number in itertools.count(1))
        folder = next(itertools.chain(own, left, (one for one in names if not one.exists())))
    except OSError as error:
        raise ApcdError(f"[daemon] state_dir: {top} cannot be used: {error.strerror}") from None
    state = StateFolder(folder)
    if not owners.get(folder):
        with contextlib.suppress(OSError):  # A full disk stops nothing, and the store will fit next time too.
            (folder / _OWNER).write_bytes(os.fsencode(os.path.relpath(file, folder.resolve())))
    return state


def _owner(folder: Path) -> Path | None:
    """None if the config was renamed or deleted, or if an older release wrote the folder."""
    try:
        file = folder / os.fsdecode((folder / _OWNER).read_bytes())
        return file if file.is_file() else None
    except OSError:
        return None


def _fits(folder: Path, config: Config) -> bool:
    """Whether the config has most of the links and requests that the store names. It may have been edited."""
    try:
        stored = read_store(folder / STORE_NAME)
    except DamagedStoreError:
        return True  # Whoever opens it sets it aside, and says so.
    planned_on = {link for one in stored.plans.values() if one.plan for link in one.plan.links}
    requests = {request.name for request in config.requests}
    known = [link in config.network.links for link in planned_on | stored.links.keys()]
    known += [path in requests for path in stored.plans.keys() - stored.requests.keys()]
    return not known or 2 * sum(known) > len(known)
