"""The table of what each model honours, against the models and the manual."""

from typing import get_args

import pytest

from apcd import APCController, CVRequest, GHZRequest, InputError, PathRequest, PlannerOptions
from apcd.core.models.honours import RULES, Column
from tests.helpers import ROOT, chain

VALUES = {"alpha": (0.1, 0.2), "modes": 2, "interfaces": 2, "memory_qubits": 4, "memory_attempts": 1e4}
VALUES |= {"decay_exponent": 2, "p_store": 1e-3, "t_store_s": 1e-6, "delay_s": 1e-3}
VALUES |= {"store_pauli": (0, 0, 1e-3), "store_basis": "x", "store_success": 0.9, "t_restart_s": 1e-3}
VALUES |= {"resources": (("switch", 1),)}
OWNERS = {"planner": "`[planner]`", "ghz": "a GHZ request"}
ASKED = {
    "paper": PathRequest(name="p", nodes=("n0", "n1", "n2"), target_fidelity=0.6),
    "stream": PathRequest(name="p", nodes=("n0", "n1", "n2"), target_fidelity=0.6),
    "ghz": GHZRequest(name="g", hub="n1", leaves=("n0", "n2"), target_fidelity=0.6),
    "cv": CVRequest(name="c", link="l0", squeezing=0.5, target_fidelity=0.6, max_gaussification_rounds=1),
}


def test_the_manual_shows_the_table():
    rows = [
        f"| `{rule}` of {OWNERS.get(rule.table, f'a {rule.table}')} | "
        + " | ".join(rule.verdicts.get(column, "·") for column in get_args(Column))
        + " |\n"
        for rule in RULES
    ]
    assert "".join(rows) in (ROOT / "docs/reference/models.md").read_text(), "".join(rows)


@pytest.mark.parametrize("column", ASKED)
@pytest.mark.parametrize("rule", [rule for rule in RULES if rule.table in ("link", "node")], ids=str)
def test_each_model_does_what_the_table_says(rule, column):
    own = {rule.key: VALUES[rule.key] if rule.value is None else rule.value}
    link, node = (own, {}) if rule.table == "link" else ({}, own)
    tables = [node, {}] if rule.value == 0 else [{}, node]
    route = chain(link, link, tables=tables, f0=0.98, length_km=20, efficiency=0.01, memory_qubits=2)
    options = PlannerOptions(
        model="paper" if column == "paper" else "operational", streaming=column == "stream"
    )
    if rule.verdicts.get(column) == "refused":
        with pytest.raises(InputError, match=f"cannot honour {rule.key}"):
            APCController(route.links, [ASKED[column]], options)
    else:
        plan = APCController(route.links, options=options).plan(ASKED[column])
        assert plan.streams == (column == "stream" and column not in rule.verdicts)
