import math
import re

import pytest

from apcd.errors import InputError
from apcd.tools.sweep.grid import Grid
from apcd.tools.sweep.values import parse_values

CONFIG = """
[defaults]
t2_s = 1

[replan.thresholds]
loss_db = 2

[[link]]
name = "a.b"
nodes = ["a", "b"]
bell = [0.9, 0.1, 0, 0]
t2_s = 5

[[link]]
name = "b=c"
nodes = ["b", "c"]
f0 = 0.95

[[path]]
name = "ac"
nodes = ["a", "b", "c"]
target_fidelity = 0.8

[[ghz]]
name = "star"
hub = "b"
leaves = ["a", "c"]
target_fidelity = 0.7
"""


@pytest.fixture
def grid(tmp_path):
    (tmp_path / "net.toml").write_text(CONFIG)
    return lambda *varied: Grid(tmp_path / "net.toml", varied)


def only(grid):
    (point,) = grid
    return grid.config_at(point)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5,1e-3,inf", (1, 2.5, 0.001, math.inf)),
        (".5,2", (0.5, 2)),
        ("true,false", (True, False)),
        ("paper, operational", ("paper", "operational")),
        ('["dejmps"],["bbpssw"]', (["dejmps"], ["bbpssw"])),
        ("0.1:0.4:4", (0.1, 0.2, 0.3, 0.4)),
        ("8:2:4", (8, 6, 4, 2)),
        ("0:1:3", (0, 0.5, 1)),
        ("1e-4:1e-2:3:log", (0.0001, 0.001, 0.01)),
        ("2:16:4:log", (2, 4, 8, 16)),
    ],
)
def test_values(text, values):
    assert repr(parse_values(text)) == repr(values)


def test_the_grid_is_every_combination(grid):
    assert list(grid("p1=0,0.1", "max_rounds=1:3:3")) == [(p, r) for p in (0, 0.1) for r in (1, 2, 3)]


def test_a_link_key_reaches_every_link_and_yields_to_that_of_one_link(grid):
    links = only(grid("link.b=c.t2_s=3", "t2_s=2", "f0=0.8")).network.links
    assert [(link.t2_s, link.f0, link.bell) for link in links.values()] == [(2, 0.8, None), (3, 0.8, None)]


@pytest.mark.parametrize(
    ("key", "targets"),
    [
        ("target_fidelity", [0.6, 0.6]),
        ("ghz.target_fidelity", [0.8, 0.6]),
        ("path.ac.target_fidelity", [0.6, 0.7]),
    ],
)
def test_request_keys(grid, key, targets):
    assert [request.target_fidelity for request in only(grid(f"{key}=0.6")).requests] == targets


@pytest.mark.parametrize("table", ["", "replan."])
def test_an_inner_key_leaves_its_neighbours_and_the_links_alone(grid, table):
    swept = grid(f"{table}thresholds.f0=0.02")
    config = only(swept)
    assert (config.replan.thresholds.f0, config.replan.thresholds.loss_db) == (0.02, 2)
    assert config.network.links == swept.base.network.links
    assert swept.swept_metrics() == {}


def test_swept_metrics_are_those_that_telemetry_would_overwrite(grid):
    swept = grid("link.a.b.f0=0.9", "memory_qubits=2", "node.b.p2=0.01").swept_metrics()
    assert swept == {("link", "a.b"): {"f0", "bell"}, ("node", "b"): {"p2"}}


def test_any_node_can_vary_and_its_own_value_does_not_hide_a_swept_one(grid, tmp_path):
    nodes = only(grid("node.b.interfaces=1")).network.nodes
    assert {name: node.interfaces for name, node in nodes.items()} == {"b": 1}
    (tmp_path / "net.toml").write_text(CONFIG + '[[node]]\nname = "b"\nt2_s = 9\n')
    links = only(grid("t2_s=3")).network.links.values()
    assert {link.at(node).t2_s for link in links for node in link.nodes} == {3}


@pytest.mark.parametrize(
    ("varied", "cause"),
    [
        (["t2_s"], "must be KEY=VALUES"),
        (["t2=1"], "did you mean 't2_s'?"),
        (["hysterisis=1"], "did you mean 'hysteresis'?"),
        (["link.a.c.f0=1"], "no [[link]] 'a.c'; did you mean 'a.b'?"),
        (["squeezing=1"], "no [[cv]] table"),
        (["f0="], "a value is missing"),
        (["f0=0.1:0.9"], "FIRST:LAST:COUNT"),
        (["f0=0.1:0.9:0.1"], "FIRST:LAST:COUNT"),
        (["f0=0:nan:3"], "FIRST:LAST:COUNT"),
        (["f0=0:1:3:log"], "must be above 0"),
        (["f0=0.9,1.2"], "with f0=1.2: [[link]] 'a.b': f0 must be a number from 0 to 1"),
        (["max_rounds=1:6:3"], "with max_rounds=3.5: "),
        (["f0=0.9", "link.bell=[1,0,0,0]"], "set the same thing"),
        (["p1=0:1:1000", "p2=0:1:1000"], "1,000,000 points"),
    ],
)
def test_errors_name_their_cause(grid, varied, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        grid(*varied)
