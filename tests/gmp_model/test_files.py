import os
import subprocess
import sys

from gmp_model.files import atomic_write, scratch_beside


def test_only_the_scratch_of_a_dead_process_is_cleared(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        ended.wait()
    path = tmp_path / "r[1].nc"
    abandoned = scratch_beside(path, str(ended.pid))
    others = [scratch_beside(path, str(os.getppid())), scratch_beside(tmp_path / "s.nc", str(ended.pid))]
    for file in (abandoned, *others):
        file.write_text("half")
    with atomic_write(path) as scratch:
        scratch.write_text("whole")
    assert set(tmp_path.iterdir()) == {path, *others}
