"""Whatever happens to the cache, or to numba's private members, a kernel gives its answer."""

import errno
import os
import tempfile

import numba
import pytest
from numba.core import caching, dispatcher

from aqr._support import jit, kernel_cache


def double(x):
    return 2 * x


def source_of_code(wrap=jit.kernel):
    """Call the kernel as a new process would, and say where its machine code came from."""
    compiled = wrap(double)
    assert compiled(21) == 42
    assert compiled.signatures
    return "cache" if compiled.stats.cache_hits else "compiler"


def forget_sources():
    kernel_cache._digest.cache_clear()
    kernel_cache._source.cache_clear()


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    yield tmp_path / "cache"
    forget_sources()


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def zero_the_machine_code(content):
    start = content.index(b"\x7fELF") + 64 if b"\x7fELF" in content else len(content) // 4
    return content[:start] + bytes(200) + content[start + 200 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[::-1],
        zero_the_machine_code,
    ],
    ids=["empty", "truncated", "garbage", "still a pickle"],
)
@pytest.mark.parametrize("kind", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_replaced(folder, kind, damage):
    assert source_of_code() == "compiler"
    (path,) = folder.rglob(kind)
    path.write_bytes(damage(path.read_bytes()))
    assert [source_of_code(), source_of_code()] == ["compiler", "cache"]


@pytest.mark.parametrize("kind", ["*.nbi", "*.nbc"])
def test_a_file_that_can_be_neither_read_nor_replaced(folder, kind):
    source_of_code()
    (path,) = folder.rglob(kind)
    path.unlink()
    path.mkdir()
    assert source_of_code() == "compiler"


def fill_the_disk(monkeypatch, kind):
    def open_until_full(path, mode):
        file = open(path, mode)  # noqa: SIM115
        if "w" in mode and kind in path:
            file.close()
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return file

    monkeypatch.setattr(caching, "open", open_until_full, raising=False)


@pytest.mark.parametrize("kind", [".nbi", ".nbc"])
def test_a_full_disk_costs_only_time(folder, monkeypatch, kind):
    with monkeypatch.context() as patch:
        fill_the_disk(patch, kind)
        assert source_of_code() == "compiler"
    assert all(path.suffix == ".nbi" for path in files_in(folder))
    assert [source_of_code(), source_of_code()] == ["compiler", "cache"]


def test_a_new_index_does_not_revive_the_code_of_an_old_release(monkeypatch):
    source_of_code()
    with monkeypatch.context() as patch:
        patch.setattr(kernel_cache, "_digest", lambda module: "another release")
        fill_the_disk(patch, ".nbc")
        assert [source_of_code(), source_of_code()] == ["compiler", "compiler"]


@pytest.mark.parametrize("since", ["import", "call"])
def test_no_folder_is_writable(folder, monkeypatch, since):
    def refuse(*arguments, **options):  # permissions would not stop root
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    earlier = jit.kernel(double)
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    assert source_of_code(jit.kernel if since == "import" else lambda _: earlier) == "compiler"
    assert not files_in(folder)


def test_without_numbas_private_cache_file_nothing_is_cached(folder, monkeypatch):
    monkeypatch.setattr(caching.Cache, "__init__", lambda self, function: None)
    monkeypatch.setattr(caching.Cache, "cache_path", str(folder))
    assert [source_of_code(), source_of_code()] == ["compiler", "compiler"]


def test_without_numbas_private_cache_nothing_is_cached(monkeypatch):
    monkeypatch.setattr(
        dispatcher.Dispatcher, "enable_caching", lambda self: delattr(self, "_cache")
    )
    assert [source_of_code(), source_of_code()] == ["compiler", "compiler"]


@pytest.mark.parametrize("member", ["_load_index", "load", "save", "flush"])
def test_without_a_member_of_numbas_files_nothing_is_cached(monkeypatch, member):
    monkeypatch.delattr(caching.IndexDataCacheFile, member)
    assert [source_of_code(), source_of_code()] == ["compiler", "compiler"]


def test_without_numbas_private_hook_a_small_job_is_compiled(monkeypatch):
    monkeypatch.setattr(jit.INTERPRETER, "seconds_left", 60)
    with monkeypatch.context() as patch:
        patch.delattr(dispatcher._DispatcherBase, "_compile_for_args")
        compiled = jit.portable_kernel(double)
    assert source_of_code(lambda _: compiled) == "compiler"


def test_the_cache_follows_the_files_that_a_kernel_imports(tmp_path, monkeypatch):
    (tmp_path / "aqr").mkdir()
    monkeypatch.setattr(kernel_cache, "_ROOT", tmp_path)
    monkeypatch.setattr(double, "__module__", "aqr._support")

    def after_writing(**sources):
        for name, source in sources.items():
            (tmp_path / "aqr" / f"{name}.py").write_text(source)
        forget_sources()
        return source_of_code()

    after_writing(_support="from aqr.b import f", b="from aqr import (\n c,\n)", c="K = 1")
    assert after_writing(d="K = 2") == "cache"
    assert after_writing(c="K = 2") == "compiler"
