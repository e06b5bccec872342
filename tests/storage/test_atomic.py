import resource
import subprocess
import sys

import pytest

import gpopinf
from gpopinf.storage.atomic import replacing, write_text


def test_a_full_disk_is_one_sentence(tmp_path, sir_model):
    write_text(tmp_path / "m.nc", "whole")
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limit[1]))
    try:
        with pytest.raises(OSError, match="^cannot write .*m.nc.*disk may be full"):
            gpopinf.save(sir_model, tmp_path / "m.nc")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    (tmp_path / "out").touch(0o600)
    write_text(tmp_path / "out", "new")
    assert (tmp_path / "out").stat().st_mode & 0o777 == 0o600


def test_only_what_a_dead_writer_left_is_removed(tmp_path):
    code = "import os\nfrom gpopinf.storage.atomic import replacing\nwith replacing('out') as p: p.touch(); os._exit(0)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    (abandoned,) = tmp_path.iterdir()
    with replacing(tmp_path / "out") as live:
        live.touch()
        write_text(tmp_path / "out", "other")
        assert live.exists() and not abandoned.exists()
