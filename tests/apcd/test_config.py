import math

import numpy as np
import pytest

from apcd import InputError, Link
from apcd.config import load_config
from tests.helpers import run_apcd

LINK = '[[link]]\nname = "a-b"\nnodes = ["a", "b"]\nf0 = 0.9\n'
PATH = '[[path]]\nname = "ab"\nnodes = ["a", "b"]\ntarget_fidelity = 0.9\n'
OTHER_LINK = LINK.replace("a-b", "c-d").replace('"a", "b"', '"c", "d"')
CLICKS = LINK + "alpha = [0.1, 0.3]\n"
NODE = '[[node]]\nname = "a"\n'
PAPER = '[planner]\nmodel = "paper"\n'
GHZ = '[[ghz]]\nname = "g"\nhub = "a"\nleaves = ["b"]\ntarget_fidelity = 0.8\n'
CV = """[[cv]]
name = "v"
link = "a-b"
squeezing = 1
target_fidelity = 0.6
amplifier = "truncated"
"""


def loaded(tmp_path, text, encoding="utf-8"):
    (tmp_path / "net.toml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "net.toml")


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", ["no [[link]]"]),
        ("[[link", ["not valid TOML"]),
        (LINK.replace("f0 =", "f0\u00a0="), ["line 4", "no-break space"]),
        (LINK.replace('"a-b"', "“a-b”"), ["line 2", "quotation mark"]),
        (LINK + "length_km = " + "9" * 5000, ["which is the limit"]),
        ("version = 2\n" + LINK, ["version is 2"]),
        ('version = "1"\n' + LINK, ["version", "without quotes"]),
        (LINK.replace("[[link]]", "[link]"), ["[[link]]"]),
        (LINK + "[planer]", ["'planer'", "did you mean 'planner'"]),
        (LINK + "lenght_km = 3", ["[[link]]", "a-b", "'lenght_km'", "did you mean 'length_km'"]),
        (LINK.replace("0.9", "93"), ["[[link]]", "f0", "from 0 to 1", "93"]),
        (LINK.replace("0.9", "nan"), ["f0", "nan"]),
        (LINK.replace("0.9", '"0.9"'), ["f0", "a number"]),
        (LINK.replace("f0 = 0.9", ""), ["f0 is missing"]),
        (LINK + "bell = [1, 0, 0, 0]", ["f0 and bell"]),
        (LINK.replace("f0 = 0.9", "bell = [0.9, 0.1, 0.1, 0]"), ["bell", "sum to 1"]),
        (LINK + "length_km = 15000", ["length_km", "is it in km"]),
        (LINK + "t2_s = 0", ["t2_s"]),
        (LINK + "memory_qubits = 2.5", ["memory_qubits", "whole number"]),
        (LINK + 'memory_noise = "white"', ["memory_noise", '"depolarizing"', '"dephasing"']),
        (LINK.replace("a-b", "a/b"), ["name", "'/'"]),
        (LINK.replace('"b"]', '"a"]'), ["nodes", "twice"]),
        (LINK + LINK, ["'a-b'", "two links"]),
        (LINK + "[defaults]\np2 = -1", ["[defaults]", "p2"]),
        (LINK + '[planner]\nmodel = "best"', ["[planner]", "model", '"operational"']),
        (LINK + '[planner]\nprotocols = ["epl"]', ["[planner]", "protocols", "alpha"]),
        (LINK + '[[node]]\nname = "bb"', ["'bb'", "did you mean 'b'"]),
        (LINK + "phase_locked = false", ["phase_locked", "alpha"]),
        (CLICKS + PAPER, ["paper", "alpha", "'a-b'"]),
        (LINK + PAPER + 'gate_noise = "circuit"', ["paper", "gate_noise"]),
        *((LINK + PAPER + NODE + f"{key} = 2", ["paper", key, "'a'"]) for key in ("interfaces", "t_store_s")),
        (LINK + GHZ + NODE + "memory_attempts = 9", ["[[ghz]]", "memory_attempts", "'a'"]),
        (CLICKS + CV, ["[[cv]]", "alpha"]),
        (LINK + CV + "max_gaussification_rounds = 1\n" + NODE + "p_store = 0.1", ["[[cv]]", "p_store"]),
        (LINK + PATH + PATH, ["'ab'", "two requests"]),
        (LINK + PATH.replace("target_fidelity = 0.9", ""), ["[[path]]", "target_fidelity"]),
        (LINK + PATH.replace('"b"]', '"bb"]'), ["[[path]]", "'bb'", "did you mean 'b'"]),
        (LINK + OTHER_LINK + PATH.replace('"b"]', '"c"]'), ["nodes", "no link joins"]),
        (
            LINK + OTHER_LINK + PATH.replace('nodes = ["a", "b"]', 'source = "a"\ndestination = "d"'),
            ["no route"],
        ),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_an_error_names_the_file_the_table_and_the_key(tmp_path, text, named):
    with pytest.raises(InputError) as error:
        loaded(tmp_path, text)
    assert [part for part in ["net.toml", *named] if part not in str(error.value)] == []


@pytest.mark.parametrize("command", ["check", "plan", "simulate", "run"])
def test_a_command_exits_with_2_and_no_traceback(tmp_path, command):
    (tmp_path / "net.toml").write_text(LINK + '"\\u001b[31m" = 1')
    for name, cause in (("net.toml", "\\x1b[31m"), ("absent.toml", "absent.toml")):
        done = run_apcd(command, tmp_path / name)
        assert (done.returncode, done.stdout) == (2, "")
        assert cause in done.stderr and "Traceback" not in done.stderr and "\x1b" not in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_file_from_windows_reads_the_same(tmp_path, encoding):
    text = (LINK + PATH).replace("a-b", "Zürich")
    assert (
        loaded(tmp_path, text.replace("\n", "\r\n"), encoding).network.links
        == loaded(tmp_path, text).network.links
    )


def test_a_file_in_a_code_page_is_refused_at_its_line(tmp_path):
    with pytest.raises(InputError, match="line 2 is not UTF-8"):
        loaded(tmp_path, LINK.replace("a-b", "Zürich"), "cp1252")


def test_defaults_fill_in_and_a_links_own_raw_pair_wins(tmp_path):
    text = (
        "[defaults]\nbell = [0.7, 0.1, 0.1, 0.1]\nlength_km = 10\n"
        + LINK
        + OTHER_LINK.replace("f0 = 0.9", "")
    )
    own, inherited = loaded(tmp_path, text).network.links.values()
    assert (own.state[0], inherited.state[0]) == pytest.approx((0.9, 0.7))
    assert (own.total_loss_db, own.attempt_time_s, own.t2_s) == pytest.approx((2.0, 6e-5, math.inf))


def test_zero_is_valid_for_lengths_losses_errors_and_gate_times(tmp_path):
    keys = ("length_km", "loss_db", "p1", "p2", "p_meas", "t_1q_s", "t_2q_s", "t_meas_s")
    link = loaded(tmp_path, LINK + "".join(f"{key} = 0\n" for key in keys)).network.links["a-b"]
    assert link.attempt_success == 1.0 and link.attempt_time_s > 0


def test_links_take_numpy_numbers_and_check_updates():
    link = Link(name="l", nodes=["a", "b"], f0=np.float32(0.75), memory_qubits=np.int64(2))
    assert link.updated({"bell": np.array([0.7, 0.1, 0.1, 0.1])}).state == pytest.approx((0.7, 0.1, 0.1, 0.1))
    with pytest.raises(InputError, match="did you mean 't2_s'"):
        link.updated({"t2": 1.0})
    assert link.state[0] == 0.75
