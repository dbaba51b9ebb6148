"""The template for nodes, read as systemd reads it. No service manager runs here."""

import shlex
import subprocess
from pathlib import Path

from tests.daemon_process import PATIENCE_S, DaemonProcess
from tests.helpers import APCD, ROOT
from tests.protocol.test_lab_pc import PLAIN
from tests.systemd.test_unit import FOLDER, PROGRAM, tool
from tests.test_docs import blocks

NODE = (FOLDER / "apcd-node@.service").read_text()


def words(unit, key, instance="lab-a"):
    specifiers = {"%i": instance, "%I": instance.replace("-", "/"), "%S": "/var/lib", "%t": "/run"}
    for specifier, value in specifiers.items():
        unit = unit.replace(specifier, value)
    lines = (line.partition("=") for line in unit.splitlines())
    return [word for name, _, value in lines if name == key for word in shlex.split(value)]


def test_the_unit_runs_the_node_of_its_name_with_the_manuals_device(tmp_path):
    env = dict(word.replace("=/", f"={tmp_path}/").split("=") for word in words(NODE, "Environment"))
    folder = tmp_path / words(NODE, "WorkingDirectory")[0][1:]
    for path in (folder, Path(env["PYTHONPATH"]), Path(env["TMPDIR"])):
        path.mkdir(parents=True)
    (tmp_path / "etc/apcd-node/my_lab.py").write_text(blocks(ROOT / "docs/how-to/nodes.md", "python")[0])
    with DaemonProcess(tmp_path, PLAIN.replace('"a"', '"lab-a"')) as daemon:
        options = ["--device", "my_lab:MyDevice", "--config", daemon.config_file]
        known = {PROGRAM: APCD, "${NODE_NAME}": [env["NODE_NAME"]], "$NODE_OPTIONS": options}
        command = [part for word in words(NODE, "ExecStart") for part in known.get(word, [word])]
        with subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE, text=True) as node:
            try:
                assert node.stdout.readline().startswith("node lab-a listens")
            finally:
                node.terminate()
            assert node.wait(PATIENCE_S) == 0


def test_it_may_write_where_it_works_and_keeps_temporary_files():
    assert words(NODE, "WorkingDirectory") == [f"/var/lib/{one}" for one in words(NODE, "StateDirectory")]
    assert f"TMPDIR=/run/{words(NODE, 'RuntimeDirectory')[0]}" in words(NODE, "Environment")


def test_it_reaches_the_daemons_sockets_and_none_of_its_files(tmp_path):
    daemon = (FOLDER / "apcd.service").read_text()
    assert words(NODE, "Group") == words(daemon, "Group")
    assert words(NODE, "User") != words(daemon, "User")
    config, state = Path(words(daemon, "ExecStart")[-1]), words(daemon, "StateDirectory")[0]
    assert {f"-{config.parent}", f"-/var/lib/{state}"} <= set(words(NODE, "InaccessiblePaths"))
    (tmp_path / "etc").mkdir()
    made = tool("systemd-sysusers", "--dry-run", f"--root={tmp_path}", FOLDER / "apcd.sysusers.conf")
    assert f"Creating user '{words(NODE, 'User')[0]}'" in made.stderr
