"""The manual's examples run, and its links lead somewhere.

A block that needs a daemon, root or a long time has ``<!-- not run -->`` on the line before it.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from apcd.config import load_config
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n+)?^```([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    return [
        code for skipped, kind, code in BLOCK.findall(page.read_text()) if kind == language and not skipped
    ]


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line for line in lines if re.match(r"apcd |.*\| apcd ", line)]


def configs(page):
    return [code for code in blocks(page, "toml") if "[[link]]" in code]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if commands(p) or configs(p) or blocks(p, "python")], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for code in configs(page):
        # A config's first line may name the file that the page's commands use.
        named = re.match(r"# (\S+\.toml)\n", code)
        file = tmp_path / (named[1] if named else "unnamed.toml")
        file.write_text(code)
        load_config(file)
    for code in blocks(page, "json"):
        (tmp_path / "plans.json").write_text(code)
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for command in [*commands(page), *["python page.py"] * bool(blocks(page, "python"))]:
        done = subprocess.run(
            command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, f"{command}\n{done.stderr}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in PAGES[0].read_text()
    ] == []


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.toml")), ids=lambda file: file.name)
def test_example_configs_are_valid(example):
    assert load_config(example).requests
