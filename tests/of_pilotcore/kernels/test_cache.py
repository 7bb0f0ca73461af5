"""Where compiled kernels are kept."""

import errno
import fcntl
import time

import numpy as np
import pytest
from numba.core import caching

from pilotcore.kernels import cache, compilation
from pilotcore.kernels.algebra import matrices


@pytest.mark.parametrize("good_folders", [0, 1])
def test_a_full_folder_gives_way_to_the_next_or_to_none(tmp_path, monkeypatch, good_folders):
    folders = [tmp_path / name for name in ("bad", "good")][: 1 + good_folders]
    for folder in folders:
        folder.mkdir()
    save = caching.IndexDataCacheFile.save

    def fails_in_the_first(*arguments):
        if compilation.Locator.folder == folders[0]:
            raise OSError(errno.ENOSPC, "full")
        return save(*arguments)

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", fails_in_the_first)
    monkeypatch.setattr(cache, "folders", lambda: iter(folders))
    assert compilation.Entry(matrices.trace)(np.eye(3, dtype=complex)) == 3
    assert [path.parent.name for path in tmp_path.glob("*/*.nbc")] == ["good"] * good_folders


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, 524, errno.EWOULDBLOCK])
def test_without_a_lock_a_kernel_is_still_compiled_once(tmp_path, monkeypatch, caplog, number):
    """The file system has no locks, or the holder never lets go, and a lock file is left over."""

    def refuse(*_):
        raise OSError(number, "no lock")

    (tmp_path / "trace.lock").touch()
    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(cache, "folders", lambda: iter([tmp_path]))
    if number == errno.EWOULDBLOCK:
        monkeypatch.setattr(compilation, "_LOCK_SECONDS", 0.1)
    else:
        monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("it waits"))
    for _ in range(2):
        assert compilation.Entry(matrices.trace)(np.eye(3, dtype=complex)) == 3
    assert caplog.text.count("kernel trace") == 1


def test_an_edit_in_any_folder_of_kernels_gives_another_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "cache.py"))
    (tmp_path / "algebra").mkdir()
    names = set()
    for source in ("one = 1", "one = 2"):
        (tmp_path / "algebra" / "matrices.py").write_text(source)
        names.add(cache._build_name.__wrapped__())
    assert len(names) == 2


def test_a_kernel_is_compiled_once_and_again_if_it_is_damaged(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(cache, "folders", lambda: iter([tmp_path]))
    for damage in (False, False, True):
        for path in tmp_path.glob("*.nbc") if damage else ():
            path.write_bytes(b"")
        assert compilation.Entry(matrices.trace)(np.eye(3, dtype=complex)) == 3
    assert caplog.text.count("kernel trace") == 2
    assert next(tmp_path.glob("*.nbc")).stat().st_size
