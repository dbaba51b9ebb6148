"""The Prometheus rules, against promtool and against a real daemon."""

import json
import re
import shutil
import subprocess
import urllib.request

import pytest

from tests.daemon_process import DaemonProcess, free_ports
from tests.helpers import ROOT

RULES = ROOT / "examples" / "prometheus" / "alerts.yml"

WELL = {
    "up": "1",
    'apcd_path_version{path="p"}': "1",
    "apcd_samples_refused_total": "3",
    "apcd_plan_changes_total": "0+2",
}
STALE = 'apcd_problem{kind="link_stale",severity="warning",subject="l"}'
FAULTS = {
    "ApcdDown": {"up": "0"},
    "ApcdCritical": {'apcd_problem{kind="link_down",severity="critical",subject="l"}': "1"},
    "ApcdWarning": {STALE: "1"},
    "ApcdTelemetryRefused": {"apcd_samples_refused_total": "0+1"},
    "ApcdPlansFlapping": {"apcd_plan_changes_total": "0+10"},
}


def case(alerts, values):
    """Half an hour of these values, after which just these alerts fire, so many times each."""

    def labelled(series):
        name, _, labels = series.rstrip("}").partition("{")
        return f'{name}{{job="apcd",instance="i",{labels}}}'

    return {
        "interval": "1m",
        "input_series": [
            {"series": labelled(series), "values": f"{value if '+' in value else f'{value}+0'}x30"}
            for series, value in (WELL | values).items()
        ],
        "promql_expr_test": [
            {
                "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                "eval_time": "30m",
                "exp_samples": [
                    {"labels": f'{{alertname="{one}"}}', "value": n} for one, n in alerts.items()
                ],
            }
        ],
    }


@pytest.mark.skipif(shutil.which("promtool") is None, reason="needs promtool")
def test_each_fault_fires_its_own_alert_and_masks_no_other(tmp_path):
    assert set(re.findall(r"alert: (\w+)", RULES.read_text())) == FAULTS.keys()
    cases = [case({}, {}), *(case({alert: 1}, values) for alert, values in FAULTS.items())]
    at_once = {series: value for fault in FAULTS.values() for series, value in fault.items()}
    at_once[STALE.replace("link_stale", "reload_failed")] = "1"
    cases.append(case(dict.fromkeys(FAULTS, 1) | {"ApcdWarning": 2}, at_once))
    (tmp_path / "cases.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": cases}))
    for words in (("check", "rules", RULES), ("test", "rules", tmp_path / "cases.yml")):
        done = subprocess.run(["promtool", *words], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


def test_the_daemon_has_every_metric_that_the_rules_use(tmp_path):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with DaemonProcess(tmp_path, metrics=address), opener.open(f"http://{address}/metrics") as page:
        served = set(re.findall(r"^# TYPE (\w+)", page.read().decode(), re.MULTILINE))
    assert set(re.findall(r"apcd_\w+", RULES.read_text())) - served == set()
