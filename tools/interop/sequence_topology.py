"""Reading SeQUeNCe's ``RouterNetTopo`` JSON. SeQUeNCe itself is not needed.

Its distances are in m and its attenuations in dB/m. A link is two fibres that meet at a BSM node. Hardware
belongs to nodes there and to links here, so each link combines the values of its two routers.
"""

import math
from collections import Counter, defaultdict
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta, Struct, field

from apcd.core.network.link import FIBRE_DB_PER_KM, FIBRE_KM_PER_S
from apcd.core.validation.checked import Probability
from apcd.core.validation.errors import InputError, suggestion
from apcd.tools.interop.topology import ImportedLink, Topology, Value, some

# SeQUeNCe's coherence_time over t2_s. Its rate counts Pauli errors, and ours lost correlation.
COHERENCE_PER_T2 = {"dephasing": 2.0, "depolarizing": 8.0 / 3.0}

# What SeQUeNCe 1.3.1 uses where a file is silent.
_MEMORY_FIDELITY = 0.85
_DETECTOR_EFFICIENCY = 0.9
_BSM_SUCCESS = 0.5

_NotNegative = Annotated[float, Meta(ge=0)]


class _Memory(Struct):
    fidelity: Probability | None = None
    efficiency: Probability | None = None
    frequency: _NotNegative = 0.0
    coherence_time: float | None = None
    decoherence_errors: tuple[Probability, Probability, Probability] = (1 / 3, 1 / 3, 1 / 3)


class _Swapping(Struct):
    swapping_success_prob: Probability | None = None
    swapping_degradation: float | None = None


class _Detector(Struct):
    efficiency: Probability | None = None
    dark_count: float = 0.0


class _Bsm(Struct):
    detectors: tuple[_Detector, _Detector] = (_Detector(), _Detector())
    success_rate: Probability = _BSM_SUCCESS


class _Template(Struct):
    memory: _Memory = field(name="MemoryArray", default_factory=_Memory)
    swapping: _Swapping = field(name="EntanglementSwapping", default_factory=_Swapping)
    encoding_type: str = "single_atom"
    single_atom: _Bsm = field(name="SingleAtomBSM", default_factory=_Bsm)
    single_heralded: _Bsm = field(name="SingleHeraldedBSM", default_factory=_Bsm)

    @property
    def bsm(self) -> _Bsm:
        return self.single_heralded if self.encoding_type == "single_heralded" else self.single_atom


class _Node(Struct):
    name: str
    type: str
    template: str | None = None
    memo_size: int | None = None
    gate_fidelity: Probability | None = None
    measurement_fidelity: Probability | None = None


class _Fibre(Struct, kw_only=True):
    distance: _NotNegative
    attenuation: _NotNegative


class _Channel(_Fibre):
    source: str
    destination: str


class _Connection(_Fibre):
    node1: str
    node2: str
    template: str | None = None


class _File(Struct):
    nodes: list[_Node]
    templates: dict[str, _Template] = {}
    qconnections: list[_Connection] = []
    qchannels: list[_Channel] = []
    cconnections: list[object] = []
    cchannels: list[object] = []
    formalism: str = "ket_vector"

    def template(self, name: str | None) -> _Template:
        if name is not None and name not in self.templates:
            raise InputError(f"there is no template {name!r}{suggestion(name, self.templates)}")
        return _Template() if name is None else self.templates[name]


class _Hop(NamedTuple):
    ends: tuple[str, str]
    fibres: list[_Fibre]
    bsm: _Bsm


def read_sequence_topology(text: str) -> Topology:
    try:
        file = msgspec.json.decode(text, type=_File)
    except msgspec.ValidationError as error:
        raise InputError(f"not a SeQUeNCe router topology: {error}") from None
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}") from None
    if twice := [name for name, count in Counter(node.name for node in file.nodes).items() if count > 1]:
        raise InputError(f"the name {twice[0]!r} is given to two nodes")
    routers = {node.name: node for node in file.nodes if node.type != "BSMNode"}
    hops = _hops(file)
    degree = Counter(end for hop in hops for end in hop.ends)
    for name in degree:
        if name not in routers:
            raise InputError(
                f"a quantum channel ends at {name!r}, which is no router{suggestion(name, routers)}"
            )

    topology = Topology(list(routers), notes=_unused(file, hops))
    for hop in hops:
        ends = [routers[name] for name in hop.ends]
        templates = [file.template(end.template) for end in ends]
        memories = [template.memory for template in templates]
        values = _generation(hop, memories) | _decay(memories, file.formalism) | _operations(ends, templates)
        values["memory_qubits"] = _qubits(ends, degree)
        topology.links.append(ImportedLink(hop.ends, values))
    return topology


def _hops(file: _File) -> list[_Hop]:
    hops = [_Hop((c.node1, c.node2), [c], file.template(c.template).bsm) for c in file.qconnections]
    middles = {node.name: node for node in file.nodes if node.type == "BSMNode"}
    arms = defaultdict(list)
    for channel in file.qchannels:
        if channel.destination not in middles:
            raise InputError(
                f"the qchannel from {channel.source!r} ends at {channel.destination!r}, which is no BSMNode: "
                "only networks of routers that meet at BSM nodes can be imported"
            )
        arms[channel.destination].append(channel)
    for middle, channels in arms.items():
        if len(channels) != 2:
            raise InputError(f"BSM node {middle!r} needs two qchannels, not {len(channels)}")
        ends = (channels[0].source, channels[1].source)
        hops.append(_Hop(ends, [*channels], file.template(middles[middle].template).bsm))
    return hops


def _generation(hop: _Hop, memories: list[_Memory]) -> dict[str, Value]:
    length_km = sum(fibre.distance for fibre in hop.fibres) / 1000
    loss_db = sum(fibre.distance * fibre.attenuation for fibre in hop.fibres)
    values = {
        "length_km": Value(length_km, "distance, in m"),
        "loss_db": Value(loss_db, "distance × attenuation, in dB/m"),
        "efficiency": _efficiency(hop.bsm, memories),
        "f0": _worse([memory.fidelity for memory in memories], _MEMORY_FIDELITY, "the memories' fidelity"),
    }
    period_s = max((1 / memory.frequency for memory in memories if memory.frequency), default=0.0)
    if period_s > length_km / FIBRE_KM_PER_S + 1e-5:
        values["attempt_s"] = Value(period_s, "1 / the memories' frequency")
    return values


def _efficiency(bsm: _Bsm, memories: list[_Memory]) -> Value:
    """Both memories must emit and both photons be detected, and linear optics then succeeds half the time."""
    factors = [(memory.efficiency, 1.0) for memory in memories]
    factors += [(detector.efficiency, _DETECTOR_EFFICIENCY) for detector in bsm.detectors]
    efficiency = bsm.success_rate * math.prod(default if x is None else x for x, default in factors)
    origin = "both memories' efficiency × both detectors' × the BSM's success"
    if any(given is None for given, _ in factors):
        return Value(efficiency, f"{origin}, with SeQUeNCe's defaults", assumed=True)
    return Value(efficiency, origin)


def _decay(memories: list[_Memory], formalism: str) -> dict[str, Value]:
    times = [memory.coherence_time for memory in memories]
    mean_rate = sum(1 / time for time in times if time is not None and time > 0) / len(times)
    if mean_rate == 0:
        if None in times:
            return {"t2_s": Value(math.inf, "SeQUeNCe's default is no memory decay", assumed=True)}
        return {"t2_s": Value(math.inf, "coherence_time = -1")}

    errors = [memory.decoherence_errors for memory in memories]
    law = "dephasing" if all(math.isclose(z, 1) for _, _, z in errors) else "depolarizing"
    noise = Value(law, "decoherence_errors")
    if law == "depolarizing" and any(max(shares) - min(shares) > 0.01 for shares in errors):
        noise = Value(law, "decoherence_errors is neither even nor pure dephasing", assumed=True)
    t2 = Value(1 / mean_rate / COHERENCE_PER_T2[law], f"coherence_time / {COHERENCE_PER_T2[law]:.4g}")
    if formalism != "bell_diagonal":
        t2 = Value(t2.value, f"{t2.origin}, though in this formalism it is a hard expiry", assumed=True)
        noise = Value(law, "this formalism has no law of decay", assumed=True)
    return {"t2_s": t2, "memory_noise": noise}


def _operations(ends: list[_Node], templates: list[_Template]) -> dict[str, Value]:
    gate = _worse([end.gate_fidelity for end in ends], 1.0, "15/16 × (1 − gate_fidelity)")
    readout = _worse([end.measurement_fidelity for end in ends], 1.0, "1 − measurement_fidelity")
    swaps = [template.swapping.swapping_success_prob for template in templates]
    return {
        "p2": gate._replace(value=15 / 16 * (1 - gate.value)),
        "p_meas": readout._replace(value=1 - readout.value),
        "p_bsm": _worse(swaps, 1.0, "swapping_success_prob"),
    }


def _worse(given: list[float | None], default: float, origin: str) -> Value:
    """The lower of the two ends' values."""
    worse = min(default if value is None else value for value in given)
    if worse not in given:
        return Value(worse, "SeQUeNCe's default", assumed=True)
    return Value(worse, origin if given[0] == given[1] else f"{origin}, at the worse end")


def _qubits(ends: list[_Node], degree: Counter[str]) -> Value:
    for end in ends:
        if end.memo_size is None or end.memo_size < 1:
            raise InputError(f"router {end.name!r} has no memories: it needs a memo_size of 1 or more")
    share = min((end.memo_size or 0) // degree[end.name] for end in ends)
    return Value(max(share, 1), "each router's memo_size is split evenly among its links", assumed=True)


def _unused(file: _File, hops: list[_Hop]) -> list[str]:
    notes = []
    if file.cconnections or file.cchannels:
        notes.append("Classical channels are not used: apcd heralds at the speed of light along the links.")
    if any(template.swapping.swapping_degradation is not None for template in file.templates.values()):
        notes.append("swapping_degradation is not used: set p2 instead.")
    if any(detector.dark_count for hop in hops for detector in hop.bsm.detectors):
        notes.append("dark_count is not used: lower f0 instead.")
    db_per_km = {fibre.attenuation * 1000 for hop in hops for fibre in hop.fibres}
    if odd := [f"{x:g}" for x in sorted(db_per_km) if not FIBRE_DB_PER_KM / 2 <= x <= 50 * FIBRE_DB_PER_KM]:
        notes.append(
            f"The attenuation is {some(odd)} dB/km, as the file says. Real fibre has about {FIBRE_DB_PER_KM}."
        )
    return notes
