"""Files and folders as instruments write them."""

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

from gmp_model import InputError, ResultWarning
from gmp_model.scans import read_scan
from gmp_model.scans.units import millimetres
from tests.scan_files import ANGLES, DARKS, FLATS, READINGS, nxtomo

SIDECARS = {
    "part.xtekct": "[XTekCT]\nName=part\nSrcToObject=50.5\nSrcToDetector=202\nDetectorPixelsX=7\nDetectorPixelsY=5\n"
    "DetectorPixelSizeX=0.2\nDetectorPixelSizeY=0.2\nProjections=12\nInitialAngle=0\nAngularStep=15.0\nWhiteLevel=900\n",
    "part_.log": "[Acquisition]\nFilename Prefix=part_\nNumber Of Files=  12\nNumber Of Rows= 5\nNumber Of Columns= 7\n"
    "Camera to Source (mm)=202\nObject to Source (mm)=50.5\nImage Pixel Size (um)=50.0\nRotation Step (deg)=15.0\n"
    "[Reconstruction]\nPixel Size (um)=100\n",
    "part.pca": "[Geometry]\nFDD=202.0\nFOD=50.5\nVoxelSizeX=0.05\n[CT]\nNumberImages=12\nRotationSector=180.0\n"
    "[Image]\nDimX=7\nDimY=5\n[Detector]\nPixelsizeX=0.1\nBinning=1\n",
}
RESAVED = [
    lambda text: text.encode(),
    lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    lambda text: text.upper().replace("\n", "\r").encode("utf-8-sig"),
    lambda text: text.replace(".", ",").replace("(um)", "(\N{MICRO SIGN}m)").encode("cp1252"),
]


def write(folder, names, images=READINGS):
    folder.mkdir(exist_ok=True)
    for name, image in zip(names, images, strict=False):
        tifffile.imwrite(folder / name, image)
    return folder


@pytest.mark.parametrize("resave", RESAVED)
@pytest.mark.parametrize("name", SIDECARS)
def test_a_sidecar_gives_its_geometry_however_it_was_saved(tmp_path, name, resave):
    (tmp_path / name).write_bytes(resave(SIDECARS[name]))
    alone = read_scan(tmp_path / name)
    scan = read_scan(write(tmp_path, [f"part_{at + 1:04}.tif" for at in range(12)]))
    for each in (alone, scan):
        assert (each.source_origin, each.source_detector, each.pixel_size) == pytest.approx((50.5, 202, 0.2))
        np.testing.assert_allclose(each.angles_deg, -ANGLES if name.endswith("xtekct") else ANGLES)
    assert scan.counts and scan.unit == "mm" and not alone.has_readings
    np.testing.assert_array_equal(scan.readings, READINGS)


@pytest.mark.parametrize("resave", RESAVED)
@pytest.mark.parametrize(
    ("name", "heading", "row"),
    [
        ("_ctdata.txt", "Projections\tFrames\n12\t1\nProjection\tAngle(deg)\tTime(s)\n", "{}\t{:.3f}\t0.50\n"),
        ("part.ang", "Proj\tAngle(deg)\n", "{}: {:.4f}\n"),
    ],
)
def test_nikons_measured_angles_come_first(tmp_path, name, heading, row, resave):
    (tmp_path / "part.xtekct").write_text(SIDECARS["part.xtekct"])
    (tmp_path / name).write_bytes(resave(heading + "".join(row.format(at + 1, 14.5 * at) for at in range(12))))
    np.testing.assert_allclose(read_scan(tmp_path).angles_deg, -14.5 * np.arange(12))


@pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
@settings(max_examples=40, deadline=None, derandomize=True, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(list(SIDECARS)),
    st.integers(0, 200),
    st.integers(0, 250),
    st.one_of(st.binary(max_size=4), st.sampled_from([b"9" * 12, b"e99", b"-", b"0", b"\n="])),
)
def test_a_damaged_sidecar_is_read_or_refused(tmp_path, name, start, length, insert):
    text = SIDECARS[name].encode()
    (tmp_path / name).write_bytes(text[:start] + insert + text[start + length :])
    try:
        assert read_scan(tmp_path / name).angles_deg.size <= 200_000
    except InputError as error:
        assert "another kind of file" not in str(error)


def test_a_sidecars_views_may_be_pictures_but_previews_are_none(tmp_path):
    (tmp_path / "part_.log").write_text(SIDECARS["part_.log"])
    Image.new("L", (3, 3)).save(tmp_path / "part__spr.bmp")
    assert not read_scan(tmp_path).has_readings
    for at, image in enumerate(views := (READINGS // 4).astype(np.uint8)):
        Image.fromarray(image).save(tmp_path / f"part_{at:04}.bmp")
    np.testing.assert_array_equal(read_scan(tmp_path).readings, views)
    write(tmp_path, [f"part_{at:04}.tif" for at in range(12)])
    np.testing.assert_array_equal(read_scan(tmp_path).readings, READINGS)


def test_waygates_central_pixel_is_the_axis(tmp_path):
    (tmp_path / "a.pca").write_text(SIDECARS["part.pca"] + "cx=3.25\ncy=40\n")
    with pytest.warns(ResultWarning, match="cy in a.pca is 40.*--center-row"):
        scan = read_scan(tmp_path / "a.pca")
    assert (scan.center, scan.center_row, scan.axis_is_rough) == (3.25, 2, False)
    (tmp_path / "a.pca").write_text(SIDECARS["part.pca"] + "cx=3\nCalibValue=-1.097\n[CalibValue]\nNumberImages=18\n")
    scan = read_scan(tmp_path / "a.pca")
    assert scan.center == pytest.approx(1.903) and scan.axis_is_rough and len(scan.readings) == 12


@pytest.mark.parametrize(
    ("name", "lines", "harmless", "value"),
    [
        ("part.xtekct", "ObjectTilt=", "0.0", "30"),
        ("part.pca", "Tilt=", "-0,000", "0.2"),
        ("part.pca", "DetectorRot=", "0.00000000", "-0.3"),
        ("part.pca", "[FastCT]\nActive=1\n[Trajectory]\nActive=", "0", "1"),
        ("part.pca", "[Image]\nMirrorX=", "0", "1"),
        ("part_.log", "Scanning Trajectory=", "ROUND", "SPIRAL"),
        ("part_.log", "Image Rotation=0.4\nGeometrical Correction=", "ON", "OFF"),
    ],
)
def test_geometry_that_is_not_applied_draws_a_warning(tmp_path, name, lines, harmless, value):
    (tmp_path / name).write_text(SIDECARS[name] + lines + harmless)
    assert not read_scan(tmp_path / name).doubts
    (tmp_path / name).write_text(SIDECARS[name] + lines + value)
    with pytest.warns(ResultWarning, match="which is not applied") as caught:
        assert read_scan(tmp_path / name).doubts == (str(caught[0].message),)


def old_mrc(path, images, mode, order="<", words=()):
    """With no stamps, unless among the further `words` of the header."""
    header = np.zeros(256, f"{order}i4")
    header[:4] = *images.shape[::-1], mode
    for at, word in dict(words).items():
        header[at] = np.float32(word).view(np.int32) if isinstance(word, float) else word
    path.write_bytes(header.tobytes() + images.astype(images.dtype.newbyteorder(order)).tobytes())
    return path


@pytest.mark.parametrize("order", "<>")
def test_an_mrc_file_needs_no_stamps_but_a_length_to_match(tmp_path, order):
    path = old_mrc(tmp_path / "s.st", READINGS.astype(np.int16), 1, order)
    np.testing.assert_array_equal(read_scan(path, angles=ANGLES).readings, READINGS)
    for other in (path.read_bytes()[:-9], path.read_bytes() + bytes(5000), bytes(3000), b"text " * 600):
        path.write_bytes(other)
        with pytest.raises(InputError, match="another kind of file"):
            read_scan(path, angles=ANGLES)


RAMP, SCATTERED = np.broadcast_to(np.arange(100, 170, 10), READINGS.shape), READINGS * 37 % 256
IMOD, FLAGS, LEAST, MOST, VERSION = {38: 1146047817}, 39, 19, 20, 27


@pytest.mark.parametrize(
    ("images", "words"),
    [
        (SCATTERED.astype("u1"), IMOD | {FLAGS: 0, VERSION: 20140}),
        (SCATTERED.astype("i1"), IMOD | {FLAGS: 1}),
        (SCATTERED.astype("u1"), {MOST: 255.0, VERSION: 20140}),
        (SCATTERED.astype("i1"), {LEAST: -128.0}),
        (SCATTERED.astype("i1"), {VERSION: 20140}),
        (SCATTERED.astype("u1"), {}),
        (RAMP.astype("u1"), {VERSION: 20140}),
        ((RAMP - 128).astype("i1"), {}),
    ],
)
def test_mrc_bytes_have_the_sign_that_the_header_or_the_image_shows(tmp_path, images, words):
    path = old_mrc(tmp_path / "s.mrc", images, 0, words=words)
    np.testing.assert_array_equal(read_scan(path, angles=ANGLES).readings, images)


def nxtomo_with(folder, lengths):
    with h5py.File(path := nxtomo(folder), "a") as file:
        for name, (value, unit) in lengths.items():
            file.create_dataset(f"entry0/{name}", data=value).attrs["units"] = unit
    return path


@pytest.mark.parametrize(("source", "expected"), [(-0.05, (50, 200, 0.008)), (-145, (None, None, 0.002))])
def test_a_samples_pixel_size_is_that_at_the_axis_of_a_cone_too(tmp_path, source, expected):
    lengths = {"instrument/source/distance": (source, "m"), "instrument/detector/distance": (150, "mm")}
    lengths |= {"sample/x_pixel_size": (2, "um"), "sample/y_pixel_size": (3, "um")}
    scan = read_scan(nxtomo_with(tmp_path, lengths))
    assert (scan.source_origin, scan.source_detector, scan.pixel_size) == pytest.approx(expected)
    assert scan.aspect == pytest.approx(1.5)


def test_nexus_geometry_that_is_not_applied_draws_a_warning(tmp_path):
    out_for_flats = np.isin(np.arange(18), [3, 10]) * 5.0
    assert not read_scan(nxtomo_with(tmp_path, {"sample/x_translation": (out_for_flats, "mm")})).doubts
    with pytest.warns(ResultWarning, match="z_translation moves by 12 pixels"):
        read_scan(nxtomo_with(tmp_path, {"sample/z_translation": (np.arange(18) * 6.5, "um")}))
    with pytest.warns(ResultWarning, match="those of a cone beam"):
        read_scan(nxtomo_with(tmp_path, {f"instrument/{end}/distance": (1, "") for end in ("source", "detector")}))
    with h5py.File(path := nxtomo_with(tmp_path, {"instrument/detector/transformations/rz": (90, "deg")}), "a") as file:
        file["entry0/instrument/detector/transformations/rz"].attrs.update(
            transformation_type="rotation", vector=[0, 0, 1]
        )
    with pytest.warns(ResultWarning, match="rz turns it by 90"):
        read_scan(path)


def test_a_tilt_series_takes_its_angles_and_pixel_size_and_a_cut_one_is_refused(tmp_path):
    with mrcfile.new(tmp_path / "s.mrc", READINGS) as file:
        file.voxel_size = 12.5
    (tmp_path / "S.TLT").write_text("\n".join(map(str, ANGLES / 2 - 40)))
    scan = read_scan(tmp_path / "s.mrc", rows="1:3")
    np.testing.assert_array_equal(scan.readings, READINGS[:, 1:3])
    assert (scan.pixel_size, scan.unit, scan.angles_deg[0]) == (1.25, "nm", -40)
    (tmp_path / "s.mrc").write_bytes((tmp_path / "s.mrc").read_bytes()[:1100])
    with pytest.raises(InputError, match="truncated"):
        read_scan(tmp_path / "s.mrc")


def test_a_zeiss_file_gives_its_geometry_and_a_damaged_one_is_refused(measured_data, tmp_path):
    path = measured_data / "instruments/zeiss/chip.txrm"
    scan = read_scan(path)
    assert np.shape(np.asarray(scan.readings)) == (7, 256, 256) and scan.source_origin is None
    assert scan.pixel_size == pytest.approx(1.558e-4, rel=1e-3)
    np.testing.assert_allclose(scan.angles_deg, np.arange(45, -46, -15), atol=0.02)
    for size in (10, 600, 5000, 500_000):
        (tmp_path / "cut.txrm").write_bytes(path.read_bytes()[:size])
        with pytest.raises(InputError):
            np.asarray(read_scan(tmp_path / "cut.txrm").readings)


def test_files_follow_their_counter_and_names_give_angles(tmp_path):
    angles = (np.arange(12) * 111.25) % 180 - 90
    folder = write(tmp_path / "scan", [f"t_{angle:.2f}_{at:03}.tif" for at, angle in enumerate(angles)])
    for listed in (None, angles, np.sort(angles)):
        scan = read_scan(folder, angles=listed)
        np.testing.assert_array_equal(scan.readings, READINGS)
        np.testing.assert_allclose(scan.angles_deg, angles)


def test_missing_files_leave_a_gap_in_the_angles(tmp_path):
    numbers = np.delete(np.arange(15), [4, 5, 6])
    scan = read_scan(write(tmp_path / "scan", [f"p-{10 + 2 * at}.tif" for at in numbers]), angle_range=(0, 140))
    np.testing.assert_allclose(scan.angles_deg, 10 * numbers)
    assert "18 to 22" in scan.notes[0]


@pytest.mark.parametrize(
    ("flat", "dark", "place"), [("ob", "dc", "scan"), ("FF", "DF", "."), ("bg", "dark", "scan"), ("flat", "bg", "scan")]
)
def test_flats_and_darks_go_by_their_usual_names(tmp_path, flat, dark, place):
    write(
        tmp_path / "scan",
        [f"white_oak_{at}.tif" for at in range(12)] if flat == "FF" else [f"p{at}.tif" for at in range(12)],
    )
    write(tmp_path / place, [f"{flat}_{at}.tif" for at in range(2)], FLATS)
    write(tmp_path / place, [f"{dark}_{at}.tif" for at in range(3)], DARKS)
    scan = read_scan(tmp_path / "scan", angles=ANGLES)
    for found, expected in [(scan.readings, READINGS), (scan.flats, FLATS), (scan.darks, DARKS)]:
        np.testing.assert_array_equal(found, expected)


def test_compressed_coloured_and_split_tiffs(tmp_path):
    tifffile.imwrite(tmp_path / "lzw.tif", READINGS, compression="lzw")
    tifffile.imwrite(tmp_path / "two.tif", np.stack([0 * READINGS, READINGS], axis=1), imagej=True)
    tifffile.imwrite(tmp_path / "rgb.tif", np.stack([READINGS[:, 0]] * 3), photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read_scan(tmp_path / "lzw.tif", angles=ANGLES).readings, READINGS)
    np.testing.assert_array_equal(read_scan(tmp_path / "two.tif", angles=ANGLES, dataset="1").readings, READINGS)
    np.testing.assert_array_equal(read_scan(tmp_path / "rgb.tif", angles=ANGLES).readings, READINGS[:, :1])
    with pytest.raises(InputError, match="2 channels"):
        read_scan(tmp_path / "two.tif", angles=ANGLES)


def test_nexus_is_read_by_what_it_holds(tmp_path):
    with h5py.File(tmp_path / "s.nxs", "w") as file:
        file["e/instrument/counter/image_key"] = file["e/instrument/camera/image_key"] = [1, 1] + [0] * 12
        file["e/instrument/counter/data"] = h5py.ExternalLink("absent.h5", "/data")
        camera = file["e/instrument/camera"]
        camera.create_dataset("data", data=np.concatenate([FLATS, READINGS])[..., ::-1], **hdf5plugin.Bitshuffle())
        camera["transformations/ry"], camera["x_pixel_size"] = 180, "not-set"
        camera["transformations/ry"].attrs.update(transformation_type="rotation", vector=[0, 1, 0], units="deg")
        file["e/stage/theta_value"] = [0, 0, *ANGLES]
    scan = read_scan(tmp_path / "s.nxs", columns="1:5", views="::2")
    np.testing.assert_array_equal(scan.readings, READINGS[::2, :, 1:5])
    np.testing.assert_array_equal(scan.flats, FLATS[..., 1:5])
    assert scan.angles_deg[1] == 30 and scan.pixel_size is None and "not-set" in scan.notes[0]


def test_two_entries_absent_sources_and_other_files_flats(tmp_path):
    path = nxtomo(tmp_path)
    np.testing.assert_array_equal(read_scan(path, flats=path).flats, FLATS)
    assert read_scan(path, unit="\N{MICRO SIGN}m").pixel_size == pytest.approx(6.5)
    with h5py.File(path, "a") as file:
        file.copy("entry0", "entry1")
        del file["entry1/data"], file["entry1/instrument/detector/data"]
        layout = h5py.VirtualLayout((18, 5, 7), "u2")
        layout[:] = h5py.VirtualSource("lost.h5", "data", (18, 5, 7))
        file.create_virtual_dataset("entry1/instrument/detector/data", layout)
    np.testing.assert_array_equal(read_scan(path, dataset="entry0").readings, READINGS)
    for dataset, message in [(None, "2 scans: entry0, entry1"), ("entry1", "lost.h5")]:
        with pytest.raises(InputError, match=message):
            read_scan(path, dataset=dataset)


def test_data_exchange_with_keys_slits_and_optics(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["exchange/data"], file["exchange/image_key"] = np.concatenate([FLATS, READINGS]), [1, 1] + [0] * 12
        file["exchange/theta"], file["exchange/data_dark"] = [0, 0, *ANGLES], 0 * DARKS
        file["process/acquisition/dark_fields/dark_field_value"] = [7]
        instrument = file.create_group("measurement/instrument")
        instrument["slits/center"], instrument["detector/pixel_size"] = 0, 3.45
        instrument.create_dataset("detection_system/objective/resolution", data=[0.69]).attrs["units"] = "micrometers"
    scan = read_scan(tmp_path / "s.h5")
    np.testing.assert_array_equal(scan.readings, READINGS)
    assert scan.center is None and scan.pixel_size == pytest.approx(0.00069) and np.all(scan.darks == 7)


def test_units_by_their_spellings():
    assert [millimetres(name) for name in ("Microns", "\u03bcm", "millimetre", "meters", "pixel")] == [
        1e-3,
        1e-3,
        1,
        1e3,
        None,
    ]
