import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from gmp_model import InputError
from gmp_model.scans import read_scan
from tests.scan_files import (
    ANGLES,
    BARE,
    DARKS,
    FLATS,
    READINGS,
    WITH_ANGLES,
    data_exchange,
    nxtomo,
    tiff_folder,
)


@pytest.mark.parametrize("write", [*WITH_ANGLES, tiff_folder, *BARE])
def test_every_format_gives_the_part_asked_for(tmp_path, write):
    ends = None if write in WITH_ANGLES else (0, 165)
    scan = read_scan(write(tmp_path), views="1::2", rows="2:4", angle_range=ends)
    np.testing.assert_array_equal(scan.readings, READINGS[1::2, 2:4])
    np.testing.assert_allclose(scan.angles_deg, ANGLES[1::2])
    assert scan.center_row == 0
    if write not in BARE:
        np.testing.assert_array_equal(scan.flats, FLATS[:, 2:4])
        np.testing.assert_array_equal(scan.darks, DARKS[:, 2:4])
    if write is nxtomo:
        assert (scan.pixel_size, scan.unit) == (pytest.approx(0.0065), "mm")


@pytest.mark.parametrize("write", [*WITH_ANGLES, *BARE])
@pytest.mark.parametrize("share", [0, 0.3, 0.8])
def test_truncated_files_are_named_as_such(tmp_path, write, share):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        np.asarray(read_scan(path, angle_range=(0, 165)).readings)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_helsinki_structs_bring_their_geometry(tmp_path, version):
    numbers = {"distanceSourceOrigin": 400.0, "distanceSourceDetector": 550.0, "angles": ANGLES}
    numbers |= {"pixelSize": 0.05, "pixelSizePost": 0.2}
    sinogram, path = READINGS[:, 0] / 1000, tmp_path / "s.mat"
    if version == "5":
        scipy.io.savemat(path, {"CtData": {"sinogram": sinogram, "parameters": numbers | {"distanceUnit": "mm"}}})
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            file["CtData/sinogram"] = sinogram.T
            for name, value in (numbers | {"distanceUnit": np.frombuffer(b"m\0m\0", "<u2")}).items():
                file[f"CtData/parameters/{name}"] = np.atleast_2d(value).T
            file["CtData/parameters/distanceUnit"].attrs["MATLAB_class"] = np.bytes_("char")
    scan = read_scan(path)
    np.testing.assert_array_equal(np.asarray(scan.readings)[:, 0], sinogram)
    np.testing.assert_array_equal(scan.angles_deg, ANGLES)
    assert (scan.source_origin, scan.source_detector, scan.pixel_size, scan.unit) == (400, 550, 0.2, "mm")
    assert scan.counts is False


def test_rows_of_a_huge_file_are_read_alone(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("exchange/data", (12, 10**9, 7), "u2", chunks=(1, 8, 7))[:, 100:105] = READINGS
    scan = read_scan(tmp_path / "s.h5", rows="100:105", angles=ANGLES)
    np.testing.assert_array_equal(scan.readings, READINGS)


def test_axes_and_separate_flats(tmp_path):
    np.save(tmp_path / "s.npy", READINGS.transpose(1, 0, 2))
    tifffile.imwrite(tmp_path / "f.tif", FLATS[0])
    with pytest.raises(InputError, match=r"swapped.*--axes row,view,column"):
        read_scan(tmp_path / "s.npy", angles=ANGLES)
    scan = read_scan(tmp_path / "s.npy", angles=ANGLES, axes="row,view,column", flats=tmp_path / "f.tif")
    np.testing.assert_array_equal(scan.readings, READINGS)
    np.testing.assert_array_equal(scan.flats, FLATS[:1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angles": np.deg2rad(ANGLES)}, "look like radians.*--radians"),
        ({"angles": ANGLES, "radians": True}, "too much for radians"),
        ({"angles": ANGLES[1:]}, "11 angles for 12 views"),
        ({"dataset": "exchange/tomo"}, r"no dataset 'exchange/tomo'.*exchange/data \(12, 5, 7\)"),
        ({"rows": "9:12"}, "none of the scan's 5 rows"),
        ({"views": "::0"}, "step of 0"),
        ({"views": "all"}, "START:STOP"),
        ({"source_origin": 100}, "--source-detector"),
        ({"source_origin": 100, "source_detector": 50}, "from the source"),
        ({"flats": "missing.tif"}, "no file or folder missing.tif"),
    ],
)
def test_mistakes_name_their_remedy(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read_scan(data_exchange(tmp_path), **options)


def test_a_folder_with_two_series_needs_a_pattern(tmp_path):
    tifffile.imwrite(tiff_folder(tmp_path) / "again.tif", READINGS)
    with pytest.raises(InputError, match="several series"):
        read_scan(tmp_path, angles=ANGLES)
    np.testing.assert_array_equal(read_scan(tmp_path, angles=ANGLES, dataset="tomo_*").readings, READINGS)
