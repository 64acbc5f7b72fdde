"""TIFFs in each layout, whole and cut short. Releases of tifffile differ in what they make of both."""

import numpy as np
import pytest
import tifffile

from gmp_model import InputError
from gmp_model.scans.formats import read_array

STACK = np.random.default_rng(0).integers(1, 60_000, (6, 20, 32), dtype=np.uint16)
LAYOUTS = {
    "plain": {"metadata": None},
    "shaped": {},
    "deflated": {"compression": "zlib"},
    "lzw": {"compression": "lzw", "rowsperstrip": 4},
    "tiled": {"tile": (16, 16)},
    "big-endian": {"byteorder": ">", "bigtiff": True},
    "imagej": {"imagej": True},
    "imagej-first-page-only": {"imagej": True, "truncate": True},
    "shaped-first-page-only": {"truncate": True},
    "ome": {"ome": True, "metadata": {"axes": "ZYX"}},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("rows", [20, 1])
def test_each_layout_is_read(tmp_path, layout, rows):
    tifffile.imwrite(tmp_path / "s.tif", STACK[:, :rows], **LAYOUTS[layout])
    np.testing.assert_array_equal(read_array(tmp_path / "s.tif"), STACK[:, :rows])


def test_axes_of_length_one_are_dropped(tmp_path):
    tifffile.imwrite(tmp_path / "s.tif", STACK[None, :, None], metadata={"axes": "TZCYX"})
    np.testing.assert_array_equal(read_array(tmp_path / "s.tif"), STACK)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("images", [STACK, STACK[:1]], ids=["stack", "image"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, layout, images):
    tifffile.imwrite(path := tmp_path / "s.tif", images, **LAYOUTS[layout])
    whole = path.read_bytes()
    for share in (0.3, 0.5, 0.65):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match="truncated"):
            read_array(path)
