"""The small pieces that kernels in several folders share."""

from apcd.core.kernels.jit import inlined
from apcd.core.kernels.records import Floats
from apcd.protocol.plans.maps import Bell

Four = tuple[float, float, float, float]


class State:
    """Bell weights in a record: the fidelity, and the chances of the three Pauli errors."""

    fidelity: float
    x: float
    y: float
    z: float


@inlined
def bell(state: State) -> Bell:
    return (state.fidelity, state.x, state.y, state.z)


@inlined
def set_bell(state: State, weights: Bell) -> None:
    state.fidelity, state.x, state.y, state.z = weights


@inlined
def get(rows: Floats, i: int) -> Four:
    return (rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3])


@inlined
def put(rows: Floats, i: int, values: Four) -> None:
    rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = values


@inlined
def mixed(key: int, value: int) -> int:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014), on signed numbers."""
    key = (key ^ value) * -7046029254386353131
    key = (key ^ (key >> 30) & 0x3FFFFFFFF) * -4658895280553007687
    key = (key ^ (key >> 27) & 0x1FFFFFFFFF) * -7723592293110705685
    return key ^ (key >> 31) & 0x1FFFFFFFF
