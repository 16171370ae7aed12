import errno
import os
import stat

import pytest

import tumatch_jax as tm
from tumatch_jax.support import atomic

posix = pytest.mark.skipif(os.name != "posix", reason="modes and owners are POSIX's")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@posix
@pytest.mark.parametrize("old", [0o600, 0o640, 0o666, 0o755, 0o444], ids=oct)
def test_an_overwritten_file_keeps_its_mode_even_through_a_link(old, tmp_path):
    path, link = tmp_path / "table.csv", tmp_path / "link.csv"
    path.write_text("old")
    path.chmod(old)
    link.symlink_to(path)
    atomic.write_bytes(link, b"new")
    assert (path.read_text(), mode(path), link.is_symlink()) == ("new", old, True)


@posix
def test_an_overwritten_file_keeps_its_group(tmp_path):
    path = tmp_path / "table.csv"
    path.touch()
    others = {1} if os.geteuid() == 0 else set(os.getgroups()) - {path.stat().st_gid}
    if not others:
        pytest.skip("this user has one group")
    os.chown(path, -1, min(others))
    atomic.write_bytes(path, b"new")
    assert path.stat().st_gid == min(others)


def test_a_new_file_has_the_usual_mode_and_a_check_leaves_nothing(tmp_path):
    atomic.check_writable(tmp_path / "ours")
    assert not list(tmp_path.iterdir())
    atomic.write_bytes(tmp_path / "ours", b"new")
    (tmp_path / "usual").write_bytes(b"new")
    assert mode(tmp_path / "ours") == mode(tmp_path / "usual")


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "table.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(tm.InputError, match=r"table\.csv: No space left"):
        atomic.write_bytes(path, b"new")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
