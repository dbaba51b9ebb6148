"""What entanglement labs measure, in their own spellings. All data is synthetic."""

import numpy as np
import pytest

from apcd.core.network.link import Link
from apcd.errors import InputError

BELL = [0.92, 0.01, 0.005, 0.065]
T = 1772359200
_X, _Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
PAULIS = {"phi+": np.eye(2), "psi+": _X, "psi-": _X @ _Z, "phi-": _Z}
KETS = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, 1j), "L": (1, -1j)}


def links(state="phi+"):
    return {
        name: Link(name=name, nodes=(name[0], name[2]), f0=0.9, bell_state=state) for name in ("a-b", "b-c")
    }


def row(read, columns, cells, state="phi+", **options):
    (sample,) = read(f"ts,link,{columns}\n{T},a-b,{cells}\n", links=links(state), **options)
    return {key: value for key, value in sample.values.items() if key != "up"}


def coincidences(state):
    """Of 1,000 pairs in each basis, by Born's rule, with the errors of ``BELL`` on top of the state."""
    kets = [np.kron(np.eye(2), error @ PAULIS[state]) @ [1, 0, 0, 1] / 2**0.5 for error in PAULIS.values()]
    table = {}
    for a, b in ((a, b) for basis in ("HV", "DA", "RL") for a in basis for b in basis):
        seen = np.kron(KETS[a], KETS[b])
        chances = [abs(np.vdot(seen, ket) / np.linalg.norm(seen)) ** 2 for ket in kets]
        table[a + b] = round(2000 * np.dot(BELL, chances))
    return ",".join(table), ",".join(map(str, table.values()))


@pytest.mark.parametrize(
    ("columns", "cells", "values"),
    [
        ("QBER,QBER X", "0.005,0.075", {"qber_x": 0.075, "qber_z": 0.005}),
        ("QBER (Z),X-basis QBER (%)", "0.005,7.5", {"qber_x": 0.075, "qber_z": 0.005}),
        ("qber,qber_z,qber_x", "0.04,0,0.075", {"qber_x": 0.075, "qber_z": 0}),
        ("Visibility H/V (%),vis_DA,V_RL", "97,0.86,0.85", {"bell": BELL}),
        ("XX,<YY>,E_ZZ", "0.86,-0.85,0.97", {"bell": BELL}),
        ("HOM visibility", "0.72", {"bell": [0.86, 0, 0, 0.14]}),
        ("HOM visibility,f0", "0.72,0.8", {"f0": 0.8}),
        ("1Q error,2Q gate infidelity", "0.002,0.02", {"p1": 0.003, "p2": 0.025}),
        ("Single-qubit gate fidelity (%),CZ fidelity", "99.8,0.98", {"p1": 0.003, "p2": 0.025}),
        ("p1,2Q Pauli error", "0.002,0.02", {"p1": 0.002, "p2": 0.02}),
        ("Prob meas0 prep1,readout fidelity 0", "0.06,0.996", {"p_meas_1": 0.06, "p_meas_0": 0.004}),
        ("T1 (ms),T2 (ms)", "500,300", {"t1_s": 0.5, "t2_s": 0.3}),
    ],
)
def test_a_labs_figures_become_telemetry(read, columns, cells, values):
    assert row(read, columns, cells) == values


def test_an_option_says_that_an_error_is_a_pauli_error(read):
    assert row(read, "2Q error", "0.02", map={"2Q error": "p2"}) == {"p2": 0.02}


@pytest.mark.parametrize("made", PAULIS)
@pytest.mark.parametrize("named", PAULIS)
def test_coincidences_count_only_against_the_state_that_they_are_of(read, made, named):
    if made == named:
        counts = {"xx": [1860, 2000], "yy": [150, 2000], "zz": [1970, 2000]}
        assert row(read, *coincidences(made), named) == {"counts": counts}
    else:
        with pytest.raises(InputError) as refusal:
            row(read, *coincidences(made), named)
        assert f"look like {made}, and not {named}" in str(refusal.value)
        assert "set bell_state" in str(refusal.value)


def test_a_correlator_without_its_sign_is_pointed_out(read):
    with pytest.raises(InputError, match="fit no Bell state"):
        row(read, "XX,YY,ZZ", "0.86,0.85,0.97")


@pytest.mark.parametrize(
    "text",
    [
        f"ts,link,basis,QBER\n{T},a-b,Z,0.005\n{T},a-b,X,0.075\n",
        f"ts,link,metric,value\n{T},a-b,QBER X,0.075\n{T},a-b,QBER,0.005\n",
        f'qber{{link="a-b",basis="Z"}} 0.005 {T}000\nqber{{link="a-b",basis="X"}} 0.075 {T}000\n',
    ],
)
def test_each_basis_may_have_its_own_row(read, text):
    assert [one.values for one in read(text)] == [{"qber_x": 0.075, "qber_z": 0.005, "up": True}]


@pytest.mark.parametrize(
    "text",
    [
        f'Time,"f0{{link=""a-b""}}","{{__name__=""fidelity"", job=""q"", link=""b-c""}}"\n{T}000,0.93,0.95\n',
        f"Time,lab.fidelity {{link: a-b}},lab.f0 {{link: b-c}},f0 {{link: c-d}}\n{T}000,0.93,0.95,0.5\n",
        f'name,tags,time,fidelity\nq,"link=a-b,channel=2",{T},0.93\nq,link=b-c,{T},0.95\n',
        f'q,link=a-b,site=my\\ lab fidelity=0.93,note="a, b" {T}000000000\nf0,link=b-c value=0.95 {T}000\n',
    ],
)
def test_labels_name_the_link(read, text):
    found = [(one.ts, one.link, one.values) for one in read(text)]
    assert found == [(T, "a-b", {"f0": 0.93}), (T, "b-c", {"f0": 0.95})]


def test_one_option_maps_every_series_of_a_name(read):
    text = f"Time,lab_coh{{node=a}},lab_coh{{node=b}}\n{T},1,2\n"
    with pytest.raises(InputError, match="--map lab_coh=METRIC"):
        read(text)
    log = read(text, map={"lab_coh": "t2_ms"})
    assert [(one.kind, one.link, one.values["t2_s"]) for one in log] == [
        ("node", "a", 1e-3),
        ("node", "b", 2e-3),
    ]


@pytest.mark.parametrize("heading", ["HOM dip visibility", "Swap fidelity", "Insertion loss"])
def test_no_hint_offers_a_metric_that_another_word_may_change(read, heading):
    with pytest.raises(InputError, match=f"'{heading}=METRIC'"):
        row(read, heading, "0.7")


def test_hh_is_an_hour_unless_it_stands_among_coincidences(read):
    assert [one.ts for one in read("date,HH,mm,link,f0\n2026-03-01,10,00,a-b,0.9\n")] == [T]
