"""Kernels are cached on disk, but never past an edit to any file that they are built from."""

import os
import shutil
import subprocess
import sys

from tests.helpers import ROOT

PROBE = """
import numpy as np
from apcd.core.kernels import jit, records
from apcd.core.models.paper import tallies
from apcd.core.physics.hardware import LinkRow
ready, finished = (records.new_rows(tallies.TallyRow, 1) for _ in range(2))
ready["state"]["fidelity"] = 1
with jit.on_first_compile(lambda: print("compiling")):
    tallies.finish(records.new_rows(LinkRow, 1), ready, np.zeros(1, dtype=np.int64), finished)
print(finished["secret_fraction"][0])
"""


def test_a_compile_is_announced_cached_and_redone_after_a_callee_changes(tmp_path):
    for folder in ("apcd", "core", "protocol"):
        shutil.copytree(
            ROOT / folder,
            tmp_path / folder,
            ignore=shutil.ignore_patterns("__pycache__"),
        )

    def probe():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-c", PROBE],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        return done.stdout.split()

    assert probe() == ["compiling", "1.0"]
    assert probe() == ["1.0"]
    physics = tmp_path / "protocol" / "plans" / "maps.py"
    physics.write_text(
        physics.read_text().replace("max(0.0, 1.0 - binary_entropy", "max(0.0, 2.0 - binary_entropy")
    )
    assert probe() == ["compiling", "2.0"]


def test_loading_from_the_cache_imports_no_compiler():
    script = f"{PROBE}import sys; print('numba.np.arraymath' in sys.modules)"
    for _ in range(2):  # The first may have to compile.
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["1.0", "False"]
