"""Input that is out of all proportion gets a quick refusal."""

import io
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from gmp_cli.experiments.plan import read_experiment
from gmp_model import InputError


@pytest.mark.parametrize("depth", [300, 5000])
@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ("{a = ", "}")])
def test_an_experiment_file_with_nested_brackets_is_refused(tmp_path, depth, opening, closing):
    (tmp_path / "e.toml").write_text(f"[model]\nclasses = {opening * depth}3{closing * depth}\n")
    with pytest.raises(InputError, match="too deeply"):
        read_experiment(tmp_path / "e.toml")


def test_an_experiment_notices_changed_pictures_but_not_its_own_figures(tmp_path):
    def name_after_writing(picture, side=4):
        Image.fromarray(np.zeros((side, side), np.uint8)).save(tmp_path / picture)
        return read_experiment(tmp_path / "e.toml").runs[0].name

    (tmp_path / "e.toml").write_text('[data]\nfile = "."\n[model]\nclasses = 2\n')
    first = [name_after_writing(f"v{at}.png") for at in range(5)][-1]
    (tmp_path / "run.nc").touch()
    assert name_after_writing("run.png") == name_after_writing("comparison.png") == first
    assert name_after_writing("v2.png", side=40) != first


def hdf5(data, **others):
    with h5py.File("s.h5", "w") as file:
        file["exchange/theta"] = np.linspace(0, 180, 2000)
        for name, shape in {"data": data, **others}.items():
            file.pop(f"exchange/{name}", None)
            file.create_dataset(f"exchange/{name}", shape, "u2", chunks=True, fillvalue=9)
    return "s.h5"


def npz(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<u2", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile("s.npz", "w") as archive:
        archive.writestr("counts.npy", header.getvalue())
    return "s.npz"


def tiff(side):
    tifffile.imwrite("s.tif", np.ones((16, 16), np.uint16), compression="zlib", metadata=None)
    with tifffile.TiffFile("s.tif", mode="r+") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[name].overwrite(side)
    return "s.tif"


@pytest.mark.parametrize("command", [["inspect"], ["reconstruct", "--classes", 3]], ids=lambda words: words[0])
@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: hdf5((2000, 10**5, 10**5), data_white=(5, 10**5, 10**5)), "2000 views of 100000 x 100000"),
        (lambda: hdf5((2000, 10**5, 10**5), data_dark=(10**5, 10**5)), "2000 views of 100000 x 100000"),
        (lambda: hdf5((2000, 10**7, 50)), "more than any detector"),
        (lambda: hdf5((10**9, 4, 64)), "1,000,000,000 views"),
        (lambda: hdf5((2000, 4, 64), theta=(10**9,)), "1,000,000,000 values"),
        (lambda: hdf5((2000, 4, 64), data_white=(5, 30_000, 30_000)), "flats have shape"),
        (lambda: npz((2000, 10**5, 10**5)), "holds less than"),
        (lambda: tiff(40_000), "40000 x 40000"),
    ],
)
def test_a_huge_declared_shape_is_refused_with_little_read(gmp, command, write, message):
    path = write()
    tracemalloc.start()
    try:
        assert message in gmp(*command, path, fails=True)
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


def test_a_part_of_huge_views_can_be_read_as_the_refusal_advises(gmp):
    path = hdf5((2000, 10**5, 10**5), data_white=(5, 10**5, 10**5))
    assert "--rows and --columns" in gmp("inspect", path, fails=True)
    assert "Every reading" in gmp("inspect", path, "--rows", "0:2", "--columns", "0:32", fails=True)
