import sys

import numba

from apcd.core.engine import kernels
from apcd.kernels import load_kernels


def test_kernels_are_compiled_in_this_process_if_no_other_can_be_started(monkeypatch, tmp_path):
    parts = [numba.njit(lambda: 1) for _ in kernels.PARTS]
    monkeypatch.setattr(kernels, "PARTS", parts)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "no python"))
    notices = []
    assert load_kernels(lambda: notices.append("compiling"), streaming=True) is None
    assert notices == ["compiling"]
    assert [len(part.signatures) for part in parts] == [1] * len(parts)
