"""Reading SeQUeNCe's ``RouterNetTopo`` JSON. SeQUeNCe itself is not needed.

Its distances are in m and its attenuations in dB/m. A link is two fibres that meet at a BSM node. Hardware
belongs to nodes there and to links here, so each link combines the values of its two routers.
"""

import math
from collections import Counter, defaultdict
from statistics import fmean
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, Struct, convert, field

from apcd.core.network.checked import Probability
from apcd.core.network.link import FIBRE_DB_PER_KM, FIBRE_KM_PER_S
from apcd.errors import InputError, suggestion
from apcd.tools.interop.topology import ImportedLink, Topology, Value, some

# SeQUeNCe's coherence_time over t2_s. Its rate counts Pauli errors, and ours lost correlation.
COHERENCE_PER_T2 = {"dephasing": 2.0, "depolarizing": 8.0 / 3.0}

# What SeQUeNCe 1.3.1 uses where a file is silent.
_MEMORY_FIDELITY = 0.85
_DETECTOR_EFFICIENCY = 0.9
_BSM_SUCCESS = 0.5
_SWAP_DEGRADATION = 0.95
_CLASSICAL_M = 1000.0

_STATE_PLANNER = {"gate_noise": Value("circuit", "the bell_diagonal formalism, which has this law")}
_BOOKKEEPING_PLANNER = {
    "gate_noise": Value("lumped", "the formalism, in which a swap's noise is one factor"),
    "purify_gates": Value((0, 0, 0), "the formalism, in which purification has no noise"),
}

_NotNegative = Annotated[float, Meta(ge=0)]


class _Memory(Struct):
    fidelity: Probability | None = None
    efficiency: Probability | None = None
    frequency: _NotNegative = 8e7
    coherence_time: float | None = None
    decoherence_errors: tuple[Probability, Probability, Probability] | None = None


class _Swapping(Struct):
    swapping_success_prob: Probability | None = None
    swapping_degradation: Probability | None = None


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


class _Classical(Struct):
    """A cchannel has a source and a destination, and a cconnection two nodes. Delays are in ps."""

    source: str = ""
    destination: str = ""
    node1: str = ""
    node2: str = ""
    distance: _NotNegative = _CLASSICAL_M
    delay: float = -1.0

    @property
    def seconds(self) -> float:
        return self.delay * 1e-12 if self.delay >= 0 else self.distance / 1000 / FIBRE_KM_PER_S


class _File(Struct):
    nodes: list[_Node]
    templates: dict[str, _Template] = {}
    qconnections: list[_Connection] = []
    qchannels: list[_Channel] = []
    cconnections: list[_Classical] = []
    cchannels: list[_Classical] = []
    formalism: str = "ket_vector"

    def template(self, name: str | None) -> _Template:
        if name and name not in self.templates:
            raise InputError(f"there is no template {name!r}{suggestion(name, self.templates)}")
        return self.templates[name] if name else _Template()


class _Hop(NamedTuple):
    ends: tuple[str, str]
    fibres: list[_Fibre]
    middle: _Template


def read_sequence_topology(document: Any) -> Topology:
    file = convert(document, _File, strict=False)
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

    has_states = file.formalism == "bell_diagonal"
    planner = _STATE_PLANNER if has_states else _BOOKKEEPING_PLANNER
    topology = Topology({name: {} for name in routers}, notes=_notes(file, hops, has_states), planner=planner)
    delays = defaultdict(list)
    for line in (*file.cchannels, *file.cconnections):
        delays[frozenset((line.source or line.node1, line.destination or line.node2))].append(line.seconds)
    for hop in hops:
        ends = [routers[name] for name in hop.ends]
        memories = [file.template(end.template).memory for end in ends]
        swappers = [end for end in ends if degree[end.name] > 1] or ends
        swaps = [file.template(end.template).swapping for end in swappers]
        values = _generation(hop, memories, delays[frozenset(hop.ends)]) | _decay(memories, file.formalism)
        values |= _gates(ends) if has_states else _degradation(swaps, values["f0"].value)
        values["p_bsm"] = _worse([swap.swapping_success_prob for swap in swaps], 1.0, "swapping_success_prob")
        values["memory_qubits"] = _qubits(ends, degree)
        topology.links.append(ImportedLink(hop.ends, values))
    return topology


def _hops(file: _File) -> list[_Hop]:
    hops = [_Hop((c.node1, c.node2), [c], file.template(c.template)) for c in file.qconnections]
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
        hops.append(_Hop(ends, [*channels], file.template(middles[middle].template)))
    return hops


def _generation(hop: _Hop, memories: list[_Memory], delays: list[float]) -> dict[str, Value]:
    length_km = sum(fibre.distance for fibre in hop.fibres) / 1000
    loss_db = sum(fibre.distance * fibre.attenuation for fibre in hop.fibres)
    values = {
        "length_km": Value(length_km, "distance, in m"),
        "loss_db": Value(loss_db, "distance × attenuation, in dB/m"),
        "efficiency": _efficiency(hop.middle.bsm, memories),
        "f0": _worse([memory.fidelity for memory in memories], _MEMORY_FIDELITY, "the memories' fidelity"),
    }
    period_s = max((1 / memory.frequency for memory in memories if memory.frequency), default=1e-12)
    light_s = length_km / FIBRE_KM_PER_S
    success = values["efficiency"].value * 10 ** (-loss_db / 10)
    attempt_s = _attempt_s(hop, light_s, fmean(delays or [light_s]), success)
    values["attempt_s"] = Value(float(f"{attempt_s:.4g}"), "SeQUeNCe's handshake over the classical channel")
    if not delays:
        values["attempt_s"] = values["attempt_s"]._replace(origin="classical delays of light", assumed=True)
    if period_s > attempt_s:
        values["attempt_s"] = Value(period_s, "1 / the memories' frequency")
    return values


def _attempt_s(hop: _Hop, light_s: float, delay_s: float, success: float) -> float:
    """The routers pair their memories and back. Each round then negotiates, emits and is heralded."""
    round_s = 1.5 * delay_s + light_s / 2
    # Barrett and Kok's second round follows a click in the first, and half of two clicks make a pair.
    second_rounds = 0.0 if hop.middle.encoding_type == "single_heralded" else math.sqrt(2 * success)
    return 2 * delay_s + (1 + second_rounds) * round_s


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

    errors = [memory.decoherence_errors or (1 / 3, 1 / 3, 1 / 3) for memory in memories]
    law = "dephasing" if all(math.isclose(z, 1) for _, _, z in errors) else "depolarizing"
    noise = Value(law, "decoherence_errors")
    if law == "depolarizing" and any(max(shares) - min(shares) > 0.01 for shares in errors):
        noise = Value(law, "decoherence_errors is neither even nor pure dephasing", assumed=True)
    t2 = Value(1 / mean_rate / COHERENCE_PER_T2[law], f"coherence_time / {COHERENCE_PER_T2[law]:.4g}")
    if formalism != "bell_diagonal":
        t2 = Value(t2.value, f"{t2.origin}, though in this formalism it is a hard expiry", assumed=True)
        noise = Value(law, "this formalism has no law of decay", assumed=True)
    return {"t2_s": t2, "memory_noise": noise}


def _gates(ends: list[_Node]) -> dict[str, Value]:
    gate = _worse([end.gate_fidelity for end in ends], 1.0, "15/16 × (1 − gate_fidelity)")
    readout = _worse([end.measurement_fidelity for end in ends], 1.0, "1 − measurement_fidelity")
    return {
        "p2": gate._replace(value=15 / 16 * (1 - gate.value)),
        "p_meas": readout._replace(value=1 - readout.value),
    }


def _degradation(swaps: list[_Swapping], f0: float) -> dict[str, Value]:
    """SeQUeNCe multiplies the fidelities and its factor. This gate error does the same to two raw pairs."""
    factor = _worse([swap.swapping_degradation for swap in swaps], _SWAP_DEGRADATION, "")
    wanted, noiseless = (4 * f0 * f0 * factor.value - 1) / 3, ((4 * f0 - 1) / 3) ** 2
    kept = wanted / noiseless if wanted > 0 else 0.0
    origin = f"swapping_degradation = {factor.value:g}{', the default,' * factor.assumed} on two raw pairs"
    return {"p2": Value(round(15 / 16 * (1 - kept), 6), origin, factor.assumed)}


def _worse(given: list[float | None], default: float, origin: str) -> Value:
    """The lower of the two ends' values."""
    worse = min(default if value is None else value for value in given)
    if worse not in given:
        return Value(worse, "SeQUeNCe's default", assumed=True)
    return Value(worse, origin if len(set(given)) == 1 else f"{origin}, at the worse end")


def _qubits(ends: list[_Node], degree: Counter[str]) -> Value:
    for end in ends:
        if end.memo_size is None or end.memo_size < 1:
            raise InputError(f"router {end.name!r} has no memories: it needs a memo_size of 1 or more")
    share = min((end.memo_size or 0) // degree[end.name] for end in ends)
    return Value(max(share, 1), "each router's memo_size is split evenly among its links", assumed=True)


def _notes(file: _File, hops: list[_Hop], has_states: bool) -> list[str]:
    notes = ["SeQUeNCe attempts with all of a link's memories at once. For that, set modes and streaming."]
    if file.cconnections or file.cchannels:
        notes.append("Classical delays set only attempt_s: swaps and rounds herald at the speed of light.")
    if any({node.gate_fidelity, node.measurement_fidelity} - {None, 1} for node in file.nodes):
        use = "used, though RouterNetTopo leaves it to you to set them" if has_states else "not used"
        notes.append(f"In this formalism gate_fidelity and measurement_fidelity are {use}.")
    if has_states and any(t.swapping.swapping_degradation is not None for t in file.templates.values()):
        notes.append("In this formalism swapping_degradation is not used.")
    if not has_states:
        notes.append('In this formalism SeQUeNCe purifies only as protocols = ["bbpssw"] in [planner] does.')
    if any((t.memory.coherence_time or 0) > 0 for t in file.templates.values()):
        notes.append(
            "SeQUeNCe also discards a pair at cutoff_ratio × coherence_time. apcd plans its cut-offs."
        )
    if any(detector.dark_count for hop in hops for detector in hop.middle.bsm.detectors):
        notes.append("dark_count is not used: lower f0 instead.")
    db_per_km = {fibre.attenuation * 1000 for hop in hops for fibre in hop.fibres}
    if odd := [f"{x:g}" for x in sorted(db_per_km) if not FIBRE_DB_PER_KM / 2 <= x <= 50 * FIBRE_DB_PER_KM]:
        notes.append(
            f"The attenuation is {some(odd)} dB/km, as the file says. Real fibre has about {FIBRE_DB_PER_KM}."
        )
    return notes
