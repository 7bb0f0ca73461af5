"""Where compiled kernels are kept."""

import errno

import numpy as np
import pytest
from numba.core import caching

from pilotcore.kernels import cache, compilation
from pilotcore.kernels.algebra import matrices


@pytest.mark.parametrize("trouble", ["full", "no locks"])
@pytest.mark.parametrize("good_folders", [0, 1])
def test_a_folder_that_fails_gives_way_to_the_next_or_to_none(
    tmp_path, monkeypatch, trouble, good_folders
):
    folders = [tmp_path / name for name in ("bad", "good")][: 1 + good_folders]
    for folder in folders:
        folder.mkdir()
    owner, name = (
        (caching.IndexDataCacheFile, "save")
        if trouble == "full"
        else (compilation.FileLock, "acquire")
    )
    works = getattr(owner, name)

    def fails_in_the_first(*arguments, **keywords):
        if compilation.Locator.folder == folders[0]:
            raise OSError(errno.ENOSPC if trouble == "full" else errno.ENOLCK, trouble)
        return works(*arguments, **keywords)

    monkeypatch.setattr(owner, name, fails_in_the_first)
    monkeypatch.setattr(cache, "folders", lambda: iter(folders))
    assert compilation.Entry(matrices.trace)(np.eye(3, dtype=complex)) == 3
    assert [path.parent.name for path in tmp_path.glob("*/*.ready")] == ["good"] * good_folders


def test_a_kernel_is_compiled_once_and_again_if_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folders", lambda: iter([tmp_path]))
    compiled = []
    with cache.announced_to(compiled.append):
        for damage in (False, False, True):
            for path in tmp_path.glob("*.nbc") if damage else ():
                path.write_bytes(b"")
            assert compilation.Entry(matrices.trace)(np.eye(3, dtype=complex)) == 3
    assert compiled == ["trace"]
    assert next(tmp_path.glob("*.nbc")).stat().st_size
