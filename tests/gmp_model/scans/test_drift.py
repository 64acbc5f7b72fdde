"""The shifts and the several references that a scanner recorded, undone as the views are read."""

import numpy as np
import pytest
import tifffile

from gmp_model import InputError
from gmp_model.scans import ScanOptions, read_scan
from gmp_model.scans.formats.sidecars import geometry_files
from gmp_model.scans.line_integrals import read_line_integrals
from tests.gmp_model.scans.test_instruments import RESAVED, SIDECARS, write
from tests.scan_files import ANGLES, READINGS, txrm

ROW, COLUMN = np.indices((24, 32))
PATTERN = np.random.default_rng(0).uniform(20_000, 40_000, ROW.shape)
SHIFTS = np.random.default_rng(1).uniform(-3, 3, (12, 2))
SHIFTED = {"Alignment/Y-Shifts": SHIFTS[:, 0], "Alignment/X-Shifts": SHIFTS[:, 1]}
FLOATS = bytes([10, 0, 0, 0])
REFERENCE = {"ReferenceData/Image": PATTERN, "ReferenceData/DataType": FLOATS}


def blob(down=0, right=0):
    return np.exp(-((ROW + down - 11) ** 2 + (COLUMN + right - 15) ** 2) / 20)


def shaken():
    return np.round([PATTERN * np.exp(-blob(*shift)) for shift in SHIFTS])


def integrals(scan, folder=None):
    return read_line_integrals(scan, ScanOptions(), folder).values[:]


@pytest.mark.parametrize("has_reference", [True, False])
def test_the_shadow_moves_and_the_detectors_pattern_stays(tmp_path, has_reference):
    tifffile.imwrite(tmp_path / "flat.tif", PATTERN)
    path = txrm(tmp_path / "s.txrm", shaken(), ANGLES, SHIFTED | (REFERENCE if has_reference else {}))
    scan = read_scan(path, flats=None if has_reference else tmp_path / "flat.tif")
    found = integrals(scan)
    assert np.nanmax(np.abs(found - blob())) < 0.005 and "Moved each view" in scan.notes[-1]
    whole = np.abs(np.round(SHIFTS))
    np.testing.assert_array_equal(np.isfinite(found).sum(axis=(1, 2)), (24 - whole[:, 0]) * (32 - whole[:, 1]))
    np.testing.assert_array_equal(integrals(scan, tmp_path), found)


def test_a_part_reads_as_in_the_whole_and_bad_pixels_stay_masked(tmp_path):
    views = shaken()
    views[:, 10, 8], views[:, 12, 20] = 65535, 0
    path = txrm(tmp_path / "s.txrm", views, ANGLES, SHIFTED | REFERENCE)
    whole = np.asarray(read_scan(path).readings)
    for rows in (slice(0, 1), slice(9, 13), slice(20, 24)):
        part = read_scan(path, views="1::3", rows=rows, columns="5:25").readings
        np.testing.assert_allclose(part, whole[1::3, rows, 5:25], rtol=1e-6)
    turned = read_scan(path, axes="view,column,row").readings
    np.testing.assert_allclose(np.swapaxes(turned, 1, 2), whole, rtol=0.03)
    assert (np.isnan(whole[:, 4:-4, 4:-4]).sum(axis=(1, 2)) == 2).all()
    assert np.nanmax(np.abs(np.log(PATTERN / whole) - blob())) < 0.03


def dates(seconds, year):
    return b"".join(f"11/30/{year} 18:{at // 60:02}:{at % 60:02}\0litter".encode().ljust(40, b"\xee") for at in seconds)


@pytest.mark.parametrize(("year", "middle"), [("15", 30), ("2021", 80), (None, 55)])
def test_each_view_takes_the_references_of_its_time(tmp_path, year, middle):
    def beam(second):
        return PATTERN * (1 + np.interp(second, [0, middle, 110], [0, 0.4, -0.2]) * COLUMN / 32)

    streams = {f"MultiReferenceData/Image{at + 1}": beam(second) for at, second in enumerate([0, middle, 110])}
    streams["MultiReferenceData/DataType"], seconds = FLOATS, range(0, 120, 10)
    if year:
        streams |= {
            "ImageInfo/Date": dates(seconds, year),
            "MultiReferenceData/ImageInfo/Date": dates([0, middle, 110], year),
        }
    views = np.round([beam(second) * np.exp(-blob(*shift)) for second, shift in zip(seconds, SHIFTS, strict=True)])
    scan = read_scan(txrm(tmp_path / "s.txrm", views, ANGLES, streams | SHIFTED))
    assert len(scan.flats) == 3 and np.nanmax(np.abs(integrals(scan) - blob())) < 0.005
    assert any("evenly spread" in note for note in scan.notes) == (year is None)


def test_a_reference_with_the_sample_in_it_reaches_no_view(tmp_path):
    references = PATTERN, PATTERN * np.exp(-blob()), PATTERN
    streams = {f"MultiReferenceData/Image{at + 1}": image for at, image in enumerate(references)}
    path = txrm(tmp_path / "s.txrm", shaken(), ANGLES, streams | SHIFTED | {"MultiReferenceData/DataType": FLOATS})
    assert np.nanmax(np.abs(integrals(read_scan(path)) - blob())) < 0.005


def test_too_few_shifts_are_refused(tmp_path):
    with pytest.raises(InputError, match="no usable shift"):
        read_scan(txrm(tmp_path / "s.txrm", READINGS, ANGLES, {"Alignment/X-Shifts": [1, 2]}))


@pytest.mark.parametrize("resave", RESAVED)
def test_skyscans_drift_follows_its_views_past_a_gap(tmp_path, resave):
    kept = np.delete(np.arange(12), 5)
    folder = write(tmp_path / "scan", [f"part_{at:04}.tif" for at in kept], READINGS[kept])
    (folder / "part_.log").write_text(SIDECARS["part_.log"])
    (folder / "other_TS.csv").write_text("of another scan")
    lines = ["Pixel shifts\nName;X;Y\n", *(f"{at};{at % 3}.0;0.0\n" for at in range(12))]
    (drift := folder / "part__TS.csv").write_bytes(resave("".join(lines)))
    found = np.asarray(read_scan(folder).readings)
    np.testing.assert_allclose(found[:, :, 2], READINGS[kept, :, 2 - kept % 3], rtol=1e-5)
    assert drift in geometry_files(folder)
    drift.write_text("".join(lines[:8]))
    with pytest.raises(InputError, match=r"part__TS\.csv does not list"):
        read_scan(folder)
