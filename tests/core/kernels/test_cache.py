"""A cache that is damaged or cannot be written costs a compile and no more."""

import errno
import runpy

import numba
import pytest
from numba.core import caching

from apcd.core.kernels import cache, jit

SOURCE = """
from apcd.core.kernels import jit

@jit.kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Whether a new process would have to."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (source := tmp_path / "source.py").write_text(SOURCE)

    def run():
        compiled, double = [], runpy.run_path(str(source), run_name=__name__)["double"]
        with jit.on_first_compile(lambda: compiled.append(True)):
            assert double(21) == 42
        return bool(compiled)

    return run


def zeroed_code(content):
    start = content.index(b"ELF") + 64 if b"ELF" in content else len(content) // 2
    return content[:start] + bytes(64) + content[start + 64 :]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda old: old[:-20], lambda old: bytes(len(old)), zeroed_code]
)
def test_a_damaged_file_is_compiled_again_and_replaced(tmp_path, compiles, pattern, damage):
    assert compiles()
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_a_full_disk_fails_only_a_process_that_is_there_to_fill_the_cache(compiles, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.os, "replace", full)
    assert [compiles(), compiles()] == [True, True]
    monkeypatch.setattr(cache, "_must_save", True)
    with pytest.raises(OSError, match="No space"):
        compiles()


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (caching, "FunctionCache"),
        (caching, "IndexDataCacheFile"),
        (caching.IndexDataCacheFile, "load"),
        (caching.IndexDataCacheFile, "save"),
        (caching.Cache, "_load_overload"),
    ],
)
def test_a_numba_that_lacks_a_private_name_only_compiles(compiles, monkeypatch, owner, name):
    monkeypatch.delattr(owner, name)
    assert [compiles(), compiles()] == [True, True]


def test_a_numba_that_lacks_the_private_options_compiles_without_them(compiles, monkeypatch):
    assert "_nrt" in jit._options()
    monkeypatch.delattr(numba.core.cpu, "CPUTargetOptions")
    monkeypatch.setattr(jit, "_OPTIONS", options := jit._options())
    assert options == {"error_model": "numpy"} and compiles()
