"""What has been learnt, as rows that a store can keep. Their times are on the wall clock."""

from collections.abc import Iterator, Mapping

import numpy as np
from msgspec import Struct, structs

from apcd.core.belief.filter import VARIABLE, Block, Filter
from apcd.core.belief.learner import Learner
from apcd.core.belief.tally import Tally
from apcd.core.belief.variables import Key, described
from apcd.core.belief.watch import Watch

_SAVED_COLUMNS = ("mean", "haste", "sd", "jump", "jumps_per_hour")


class SavedBlock(Struct, frozen=True, tag="block"):
    keys: list[Key]
    described: list[int | None]
    """What the config said of each, so that a later edit of it shows."""
    columns: dict[str, list[float]]
    cov: bytes
    """Little-endian doubles, row by row."""
    at: float


class SavedLink(Struct, frozen=True, tag="link"):
    link: str
    watch: Watch


class SavedRequest(Struct, frozen=True, tag="request"):
    request: str
    tallies: list[Tally]


Saved = SavedBlock | SavedLink | SavedRequest


def saved_rows(learner: Learner, wall_offset: float) -> Iterator[tuple[str, Saved | None]]:
    """Every row, by a name of its own. A block that is as it was last given comes as None."""
    belief = learner.belief
    for block in belief.filter.blocks:
        keys, row = list(block.index), None
        if not block.is_saved:
            columns = {name: block.rows[name].tolist() for name in _SAVED_COLUMNS}
            sums, cov = [described(key, belief.network) for key in keys], block.cov.astype("<f8").tobytes()
            row, block.is_saved = SavedBlock(keys, sums, columns, cov, block.at + wall_offset), True
        yield "/".join(keys[0]), row
    for name, watch in belief.watches.items():
        yield f"link/{name}", SavedLink(name, _moved(watch, wall_offset))
    for name, tallies in learner.tallies.items():
        copies = [structs.replace(one, tested=[*one.tested], wrong=[*one.wrong]) for one in tallies]
        yield f"request/{name}", SavedRequest(name, copies)


def restore(learner: Learner, rows: Mapping[str, Saved], wall_offset: float) -> None:
    """Before anything is learnt. What the config now says otherwise is left out."""
    belief, blocks, edited = learner.belief, [], []
    for row in rows.values():
        if isinstance(row, SavedBlock):
            size = len(row.keys)
            variables, cov = np.zeros(size, VARIABLE), np.frombuffer(row.cov, "<f8").reshape(size, size)
            for name, column in row.columns.items():
                variables[name] = column
            blocks.append(Block(row.keys, variables, cov, row.at - wall_offset))
            both = zip(row.keys, row.described, strict=True)
            edited += [key for key, then in both if described(key, belief.network) != then]
        elif isinstance(row, SavedRequest):
            learner.tallies[row.request] = row.tallies
        elif row.link in belief.said:
            belief.watches[row.link] = _moved(row.watch, -wall_offset)
    belief.filter = Filter(blocks)
    belief.filter.forget(edited)
    belief.configure(belief.network, belief.said)
    belief.show_moves(belief.filter.blocks)


def _moved(watch: Watch, seconds: float) -> Watch:
    times = {key: getattr(watch, key) + seconds for key in ("upset_at", "heard_at", "faded_at")}
    return structs.replace(watch, **times)
