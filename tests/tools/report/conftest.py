import csv
from types import SimpleNamespace

import pytest

from apcd.config import build_config
from apcd.tools.logs.log import read_log
from apcd.tools.replay.run import replay

NINE = 1774256400
LINK = '<img src=x onerror="alert(1)"> &amp; Köln'
PATH = "=1+1 <script>alert(1)<!--"


@pytest.fixture(scope="package")
def outage(tmp_path_factory):
    """100 s of one link: raw pairs meet the target, at 40 s they cease to, and from 80 s it is down."""
    folder = tmp_path_factory.mktemp("outage")
    link = {"name": LINK, "nodes": ["<b>a", "<i>b"], "f0": 0.96, "loss_db": 10, "attempt_s": 1e-3}
    path = {"name": PATH, "nodes": link["nodes"], "target_fidelity": 0.92}
    config = build_config({"link": [link], "path": [path]}, folder)
    rows = [(0, 0.96, "up"), (40, 0.90, "up"), (80, "", "down"), (100, "", "down")]
    file = folder / "<u>log.csv"
    with file.open("w", encoding="utf-8", newline="") as stream:
        header = ["ts", "link", "f0", "status", "</li><svg onload=alert(1)>"]
        csv.writer(stream).writerows([header, *([NINE + ts, LINK, f0, up, 1] for ts, f0, up in rows)])
    log = read_log([file], config.network.links)
    return SimpleNamespace(link=LINK, path=PATH, config=config, log=log, result=replay(config, log))
