"""Replacing a file keeps what the user set on it."""

import os
import stat

import pytest

from suresep._support.atomic import whole_file

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_the_mode_is_kept_and_never_wider_meanwhile(tmp_path, mode):
    path = tmp_path / "out.csv"
    path.touch()
    path.chmod(mode)
    with whole_file(path) as scratch:
        scratch.write_text("new")
        assert not scratch.stat().st_mode & 0o077
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", mode)


@pytest.mark.parametrize("exists", [True, False])
def test_a_link_stays_and_its_target_changes(tmp_path, exists):
    target, link = tmp_path / "store" / "real.csv", tmp_path / "out.csv"
    target.parent.mkdir()
    if exists:
        target.write_text("old")
    link.symlink_to("store/real.csv")
    with whole_file(link) as scratch:
        scratch.write_text("new")
    assert link.is_symlink() and target.read_text() == "new"


def test_a_named_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "out.csv")
    with pytest.raises(ValueError, match="device or a pipe"), whole_file(tmp_path / "out.csv"):
        pass
    assert (tmp_path / "out.csv").is_fifo()
