import errno
import os
import stat

import pytest

from torch_gtsp.data import InputError
from torch_gtsp.data.output import atomic_write, check_writable


@pytest.mark.parametrize(
    ("fault", "seen"),
    [
        (OSError(errno.ENOSPC, "No space left"), InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, fault, seen):
    path = tmp_path / "out.csv"
    path.write_text("old")

    def write():
        with atomic_write(path) as temporary:
            temporary.write_text("half")
            raise fault

    with pytest.raises(seen):
        write()
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_replacing_keeps_permissions_and_links(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.write_text("old")
    real.chmod(0o600)
    link.symlink_to(real)
    with atomic_write(link) as temporary:
        assert temporary.suffix == ".csv"
        temporary.write_text("new")
    assert link.is_symlink()
    assert (real.read_text(), stat.S_IMODE(real.stat().st_mode)) == ("new", 0o600)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    check_writable(pipe)
    with atomic_write(pipe) as given:
        assert given == pipe
    assert pipe.is_fifo()


@pytest.mark.parametrize(
    ("name", "cause"),
    [("", "folder's"), ("new/", "folder's"), ("no/out.csv", "no folder"), ("x" * 300, "too long")],
)
def test_an_impossible_output_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_writable(f"{tmp_path}/{name}")


def test_the_check_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / ("x" * 250))
    assert not list(tmp_path.iterdir())
