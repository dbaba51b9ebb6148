"""Reading SquidASM's network file. Its times are in ns, and its lengths in km."""

import math
from collections.abc import Callable
from typing import Any

import yaml
from msgspec import Struct, convert

from apcd.core.network.link import FIBRE_KM_PER_S
from apcd.errors import InputError
from apcd.tables import located
from apcd.tools.interop.topology import ImportedLink, Topology, Value, malformed, number, some

_MAX_YAML = 256 << 10  # Some thousand stacks, which take seconds to parse.

# The names and defaults of T1, T2, the two gates' noise, and the times of those gates and of a measurement.
_GENERIC_NOISE = {"single_qubit_gate_depolar_prob": 0, "two_qubit_gate_depolar_prob": 0.01}
_GENERIC_TIMES = {"single_qubit_gate_time": 1e3, "two_qubit_gate_time": 1e5, "measure_time": 1e4}
_NV_NOISE = {"carbon_z_rot_depolar_prob": 1e-3, "ec_gate_depolar_prob": 0.008}
_NV_TIMES = {"carbon_rot_x": 5e5, "ec_controlled_dir_x": 5e5, "measure": 3700}
_DEVICES = {
    "generic": {"T1": 1e10, "T2": 1e9, **_GENERIC_NOISE, **_GENERIC_TIMES},
    "nv": {"carbon_T1": 1.5e11, "carbon_T2": 1.5e9, **_NV_NOISE, **_NV_TIMES},
}


class _Loader(yaml.SafeLoader):
    """Leaves words and numbers as text, so that a stack may be called NO or 007."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":merge", ":null"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


class _Stack(Struct):
    name: str
    qdevice_typ: str
    qdevice_cfg: dict[str, Any] | None = None


class _Link(Struct):
    stack1: str
    stack2: str
    typ: str
    cfg: dict[str, Any] | None = None


class _File(Struct):
    stacks: list[_Stack]
    links: list[_Link]
    clinks: list[Any] | None = None


class _Settings:
    """A ``cfg`` table. What is never asked for stays in ``unused``."""

    def __init__(self, given: dict[str, Any] | None) -> None:
        self.given = {key: value for key, value in (given or {}).items() if value is not None}
        self.unused = dict.fromkeys(self.given)

    def __call__(self, key: str, default: float | None = None, most: float = math.inf) -> float:
        self.unused.pop(key, None)
        if key not in self.given and default is None:
            raise InputError(f"{key} is missing")
        if not 0 <= (value := number(key, self.given.get(key, default))) <= most:
            raise InputError(f"{key} must be from 0 to {most:g}, not {value:g}")
        return value

    def of(self, side: str, key: str, default: float, most: float = math.inf) -> float:
        return self(key + side, self(key, default, most), most)

    def light_s(self, km: float, side: str = "") -> float:
        return km / (self.of(side, "speed_of_light", FIBRE_KM_PER_S) or math.nan)

    def value(self, key: str, default: Any, law: Callable[[float], Any], most: float = math.inf) -> Value:
        origin = key if key in self.given else f"SquidASM's default {key}"
        return Value(law(self(key, default, most)), origin, key not in self.given)


def parse_yaml(text: str) -> Any:
    if len(text) > _MAX_YAML:
        raise InputError(f"is larger than {_MAX_YAML >> 10} KiB, which is the limit for YAML")
    with malformed("YAML", yaml.YAMLError):
        return yaml.load(text, _Loader)


def read_squidasm(document: Any) -> Topology:
    file, topology, unused = convert(document, _File), Topology({}), dict[str, None]()
    for stack in file.stacks:
        with located(f"stack {stack.name!r}"):
            if stack.name in topology.nodes:
                raise InputError("the name is given to two stacks")
            topology.nodes[stack.name] = _device(stack.qdevice_typ, cfg := _Settings(stack.qdevice_cfg))
        unused |= cfg.unused
    for link in file.links:
        ends = (link.stack1, link.stack2)
        with located(f"the link from {link.stack1!r} to {link.stack2!r}"):
            if not topology.nodes.keys() >= {*ends}:
                raise InputError(f"both must be among the stacks: {some(list(topology.nodes))}")
            values = _link(link.typ, cfg := _Settings(link.cfg))
        values["memory_qubits"] = min(topology.nodes[end]["memory_qubits"] for end in ends)
        topology.links.append(ImportedLink(ends, values))
        unused |= cfg.unused
    if unused := unused | dict.fromkeys(["clinks (a node's delay_s is the nearest key)"] * bool(file.clinks)):
        topology.notes.append(f"These keys are not used: {some(list(unused), 30)}.")
    return topology


def _lifetime_s(ns: float) -> float:
    return ns / 1e9 or math.inf


def _device(kind: str, cfg: _Settings) -> dict[str, Value]:
    """A gate replaces each of its qubits by white noise, which is an error three times in four."""
    if kind not in _DEVICES:
        raise InputError(f"qdevice_typ must be {' or '.join(_DEVICES)} to be imported, not {kind!r}")
    t1, t2, p1, p2, *times = _DEVICES[kind].items()
    values = {"t1_s": cfg.value(*t1, _lifetime_s), "t2_s": cfg.value(*t2, _lifetime_s)}
    values["p1"] = cfg.value(*p1, lambda p: 0.75 * p, 1)
    values["p2"] = cfg.value(*p2, lambda p: 1 - (1 - 0.75 * p) ** 2, 1)
    for key, time in zip(("t_1q_s", "t_2q_s", "t_meas_s"), times, strict=True):
        values[key] = cfg.value(*time, lambda ns: ns / 1e9)
    values["memory_qubits"] = cfg.value("num_qubits", 2, int)
    if kind == "nv":  # A node has one kind of qubit here, so it is the worse of the electron and a carbon.
        electron = cfg.value("electron_single_qubit_depolar_prob", 0, lambda p: 0.75 * p, 1)
        kept = (1 - cfg("carbon_init_depolar_prob", 0.05, 1)) * (1 - cfg(*p2)) ** 4
        move_s = (cfg("carbon_init", 310e3) + cfg("ec_controlled_dir_y", 5e5)) / 1e9 + values["t_2q_s"].value
        move = "a move prepares a carbon, and takes two gates with the electron"
        values |= {
            "t1_s": min(values["t1_s"], cfg.value("electron_T1", 1e9, _lifetime_s)),
            "t2_s": min(values["t2_s"], cfg.value("electron_T2", 3e8, _lifetime_s)),
            "p1": max(values["p1"], electron),
            "p_meas_0": cfg.value("prob_error_0", 0.05, float, 1),
            "p_meas_1": cfg.value("prob_error_1", 0.005, float, 1),
            "interfaces": Value(1, "the one electron"),
            "p_store": Value(round(0.75 * (1 - kept), 6), move, assumed=True),
            "t_store_s": Value(move_s, move, assumed=True),
        }
    return values


def _link(kind: str, cfg: _Settings) -> dict[str, Value]:
    if kind in ("heralded", "heralded-double-click"):
        return _double_click(cfg)
    if kind not in ("perfect", "depolarise"):
        raise InputError(f"typ must be perfect, depolarise or heralded to be imported, not {kind!r}")
    time, default_ns = ("state_delay", 1000.0) if kind == "perfect" else ("t_cycle", None)
    values = {"length_km": cfg.value("length", 0, float), "loss_db": Value(0.0, "typ, which has no fibre")}
    if "length" in cfg.given and time not in cfg.given:
        values["attempt_s"] = Value(cfg.light_s(cfg("length")), "length / speed_of_light")
    else:
        values["attempt_s"] = cfg.value(time, default_ns, lambda ns: ns / 1e9)
    if kind == "perfect":
        return values | {"f0": Value(1.0, "typ")}
    values["f0"] = cfg.value("fidelity", None, float, 1)
    return values | {"efficiency": cfg.value("prob_success", None, float, 1)}


def _double_click(cfg: _Settings) -> dict[str, Value]:
    """The model of Avis et al., arXiv:2207.10579. Each side sends a photon to a station between them."""
    length_km = loss_db = attempt_s = 0.0
    pure, seen, detected = 1.0, [], cfg("detector_efficiency", 1, 1)
    for side in ("_A", "_B"):
        km = cfg(f"length{side}") if f"length{side}" in cfg.given else cfg("length") / 2
        db = km * cfg.of(side, "p_loss_length", 0.25)
        seen.append((1 - cfg.of(side, "p_loss_init", 0, 1)) * 10 ** (-db / 10) * detected)
        pure *= (4 * cfg.of(side, "emission_fidelity", 1, 1) - 1) / 3
        length_km, loss_db = length_km + km, loss_db + db
        attempt_s = max(cfg.light_s(2 * km, side), attempt_s)
    (a, b), visibility, dark = seen, cfg("visibility", 1, 1), cfg("dark_count_probability", 0, 1)
    good, dephased = a * b * (1 + visibility) / 4, a * b * (1 - visibility) / 4
    flipped = good * dark  # Both photons reach one detector, and a dark count completes the herald.
    heralds = a * b / 2 + 2 * flipped + 2 * (a + b - 2 * a * b) * dark + 4 * (1 - a) * (1 - b) * dark**2
    if not (success := heralds * (1 - dark) ** 2):
        raise InputError("no attempt can succeed with these losses and detectors")
    weights = [pure * weight / heralds for weight in (good, flipped, flipped, dephased)]
    return {
        "length_km": Value(length_km, "length"),
        "loss_db": Value(loss_db, "length × p_loss_length"),
        "attempt_s": Value(attempt_s, "light's time to the station and back"),
        "efficiency": Value(success / max(10 ** (-loss_db / 10), success), "the double-click model"),
        "bell": Value([round(w + (1 - sum(weights)) / 4, 9) for w in weights], "the double-click model"),
    }
