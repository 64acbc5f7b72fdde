"""Scans made in the conventions of the vendors' open readers come out in place, and not mirrored.

The poses are those that docs/reference/formats.md takes from CIL and TIGRE, in a right-handed laboratory.
"""

import numpy as np
import pytest
import tifffile
from scipy.ndimage import center_of_mass
from scipy.spatial.transform import Rotation

from gmp_model import ResultWarning
from gmp_model.scans import Scan, ScanOptions, prepare, read_scan
from gmp_model.scans.line_integrals import read_line_integrals
from gmp_model.scans.preparation import correct
from inference.scan_fit import fit_scan
from tests.scan_files import txrm

SOURCE, DETECTOR, PITCH, COLUMNS, WHITE = 70.0, 140.0, 2.0, 40, 50_000
# Too short an arc for the views to tell the direction.
ANGLES = np.arange(54) * 4.0
BEADS = np.array([(-7, -5, -4), (8, -4, -3), (-3, 9, -2), (1, 0, 5)], float)
LEVELS, RADIUS = (0.05, 0.1, 0.17, 0.26), 3


def turned(pose, degrees):
    """(view, 4, 3): the source or the rays, the detector's middle, and the steps of a column and a row."""
    return np.array([Rotation.from_euler("z", angle, degrees=True).apply(pose) for angle in degrees])


def nikon_poses(angles=ANGLES, offset_x=0, offset_y=0, object_x=0, roll=0):
    pose = np.array([(0, -SOURCE, 0), (-offset_x, DETECTOR - SOURCE, offset_y), (-PITCH, 0, 0), (0, 0, -PITCH)])
    pose[:2, 0] += object_x
    return turned(Rotation.from_euler("y", -roll, degrees=True).apply(pose), angles - 180)


def zeiss_poses(is_cone=True):
    pitch, first = (PITCH, (0, -SOURCE, 0)) if is_cone else (1, (0, -1e7, 0))
    return turned([first, (0, DETECTOR - SOURCE, 0), (pitch, 0, 0), (0, 0, pitch)], -ANGLES)


def tigre_poses(angles=ANGLES, up=0):
    return turned([(SOURCE, 0, 0), (SOURCE - DETECTOR, 0, up), (0, PITCH, 0), (0, 0, PITCH)], angles)


def through_beads(poses, rows=28):
    source, middle, across, along = (poses[:, at, None, None] for at in range(4))
    row, column = np.indices((rows, COLUMNS))[..., None] - np.reshape([(rows - 1) / 2, (COLUMNS - 1) / 2], (2, 1, 1, 1))
    rays = (pixels := middle + column * across + row * along) - source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    misses = (np.sum(np.cross(bead - pixels, rays) ** 2, axis=-1) for bead in BEADS)
    return sum(2 * level * np.sqrt(np.maximum(RADIUS**2 - miss, 0)) for level, miss in zip(LEVELS, misses, strict=True))


def counted(integrals):
    return np.round(WHITE * np.exp(-integrals)).astype(np.uint16)


def in_folder(folder, name, keys, integrals):
    for at, image in enumerate(counted(integrals)):
        tifffile.imwrite(folder / f"part_{at + 1:04}.tif", image)
    (folder / name).write_text("".join(f"{key}={value}\n" for key, value in keys.items()))
    return folder


def nikon(folder, integrals, **keys):
    views, rows, columns = integrals.shape
    keys = {
        "Name": "part",
        "SrcToObject": SOURCE,
        "SrcToDetector": DETECTOR,
        "AngularStep": 4,
        "WhiteLevel": WHITE,
    } | keys
    keys |= {"Projections": views, "DetectorPixelsY": rows, "DetectorPixelsX": columns, "DetectorPixelSizeX": PITCH}
    return in_folder(folder, "part.xtekct", keys, integrals)


def skyscan(folder, integrals, keys=()):
    own = dict(zip(("Number Of Files", "Number Of Rows", "Number Of Columns"), integrals.shape, strict=True))
    own |= {"Object to Source (mm)": SOURCE, "Camera to Source (mm)": DETECTOR, "Image Pixel Size (um)": 1000}
    return in_folder(
        folder, "part_.log", own | {"Filename Prefix": "part_", "Rotation Step (deg)": 4} | dict(keys), integrals
    )


def zeiss(folder, integrals, is_cone=True, streams=()):
    own = {"StoRADistance": -SOURCE, "DtoRADistance": DETECTOR - SOURCE, "PixelSize": 1000}
    own = {
        f"ImageInfo/{name}": value for name, value in (own | {"XrayGeometry": bytes([2 - is_cone, 0, 0, 0])}).items()
    }
    own |= {"ReferenceData/Image": np.full(integrals.shape[1:], WHITE), "ReferenceData/DataType": bytes([10, 0, 0, 0])}
    return txrm(folder / "part.txrm", counted(integrals), ANGLES, own | dict(streams))


def back_projected(prepared):
    return np.asarray(prepared.operator.filtered_back_projection(np.nan_to_num(prepared.line_integrals)))


def assert_beads_at(prepared, places):
    """In the outputs' frame, where x, y and z rise with the column, row and slice; but z from the source's plane."""
    volume = back_projected(prepared)
    middle = (np.array(volume.shape) - 1) / 2 - [getattr(prepared.operator, "z_offset", 0), 0, 0]
    for place, level in zip(places[:, ::-1] + middle, LEVELS, strict=True):
        distances = np.linalg.norm(np.indices(volume.shape).T - place, axis=-1).T
        assert volume[distances < RADIUS / 2].mean() == pytest.approx(level, rel=0.1)
        np.testing.assert_allclose(center_of_mass(volume * (distances < RADIUS + 1.5)), place, atol=0.25)


def prepared_from(path, **options):
    return prepare(read_scan(path), ScanOptions(stripes=False, **options))


@pytest.mark.parametrize("vendor", ["nikon", "zeiss", "skyscan", "skyscan clockwise"])
def test_a_slice_projected_by_astra_is_not_mirrored(tmp_path, vendor):
    astra = pytest.importorskip("astra")
    # The letter F, with y upwards as ASTRA has it.
    letter = np.zeros((COLUMNS, COLUMNS), np.float32)
    letter[9:31, 12:17] = letter[9:14, 12:29] = letter[18:22, 12:24] = 0.05
    write, poses, expected = {
        # CIL's array, whose rows rise with y.
        "nikon": (nikon, nikon_poses(), letter[::-1]),
        # That of mbirjax.
        "zeiss": (zeiss, zeiss_poses(), letter),
        # TIGRE's source starts on the x axis, and ours below the slice.
        "skyscan": (skyscan, tigre_poses(), np.rot90(letter, -1)),
        "skyscan clockwise": (
            lambda *given: skyscan(*given, {"Rotation Direction": "CW"}),
            tigre_poses(-ANGLES),
            np.rot90(letter, -1),
        ),
    }[vendor]
    rays = astra.create_proj_geom("fanflat_vec", COLUMNS, poses[:, :3, :2].reshape(-1, 6))
    projector = astra.create_projector("line_fanflat", rays, astra.create_vol_geom(COLUMNS, COLUMNS))
    sinogram = astra.create_sino(letter, projector)[1]
    found = back_projected(prepared_from(write(tmp_path, sinogram[:, None]), center=19.5))
    assert np.mean((found > 0.025) != (expected > 0)) < 0.005


def test_nikons_volume_is_cils_with_its_offsets_and_roll(tmp_path):
    integrals = through_beads(nikon_poses(ANGLES + 30, offset_x=3, offset_y=5, object_x=-1, roll=3))
    keys = {"InitialAngle": 30, "DetectorOffsetX": 3, "DetectorOffsetY": 5, "ObjectOffsetX": -1, "ObjectRoll": 3}
    scan = read_scan(nikon(tmp_path, integrals, **keys))
    assert (scan.center, scan.center_row, scan.tilt_deg) == (17, 16, 3)
    prepared = prepare(scan, options := ScanOptions(stripes=False))
    assert_beads_at(prepared, BEADS)
    on_disk = correct(read_line_integrals(scan, options, tmp_path), scan, options)
    np.testing.assert_allclose(on_disk.line_integrals[:], prepared.line_integrals, atol=1e-6)
    np.testing.assert_allclose(on_disk.noise_weights[:], prepared.noise_weights, atol=1e-6)


def test_a_mirrored_parallel_beam_has_its_rows_reversed():
    integrals = through_beads(zeiss_poses(is_cone=False))
    prepared = prepare(Scan(integrals, -ANGLES, is_mirrored=True), ScanOptions(stripes=False))
    np.testing.assert_allclose(prepared.line_integrals, integrals[:, ::-1], atol=1e-6)


def test_nikons_axis_gives_way_to_the_views_but_stands_on_a_short_arc(tmp_path):
    folder = nikon(tmp_path, through_beads(nikon_poses(object_x=1)), CentreOfRotationTop=-5, CentreOfRotationBottom=-3)
    assert read_scan(folder).tilt_deg == pytest.approx(np.rad2deg(np.arctan(2 / 56)))
    assert prepared_from(folder, tilt=0).operator.center == pytest.approx(20.5, abs=0.15)
    assert prepare(read_scan(folder, views=":15")).operator.center == 17.5


def test_a_mirrored_helix_is_put_right(tmp_path):
    poses = nikon_poses()
    # Towards later rows, which is downwards.
    poses[:, :2, 2] -= 10 * (ANGLES[:, None] - ANGLES.mean()) / 360
    prepared = prepare(read_scan(nikon(tmp_path, through_beads(poses)), feed=10), ScanOptions(stripes=False))
    # VectorBeam's coordinates are those of the outputs.
    np.testing.assert_allclose(prepared.operator.vectors, poses.reshape(-1, 12), atol=1e-9)


@pytest.mark.parametrize("is_cone", [True, False])
def test_zeiss_volume_is_mbirjaxs_with_each_views_shift(tmp_path, is_cone):
    poses, (x, y) = zeiss_poses(is_cone), np.random.default_rng(0).uniform(-3, 3, (2, len(ANGLES), 1)) + 1
    poses[:, 1] += x * poses[:, 2] + y * poses[:, 3]
    path = zeiss(tmp_path, through_beads(poses), is_cone, {"Alignment/X-Shifts": x, "Alignment/Y-Shifts": y})
    prepared = prepared_from(path)
    assert prepared.operator.center == pytest.approx(19.5, abs=0.15)
    # mbirjax's rows rise towards the source, against CIL's y. In both, the slices rise with the detector's rows.
    assert_beads_at(prepared, BEADS * [1, -1, 1])


def test_skyscans_optical_axis_and_drift_are_tigres(tmp_path):
    poses, x, y = tigre_poses(up=(18 - 28 / 2) * PITCH), np.linspace(0, 7, len(ANGLES)), np.linspace(2, -6, len(ANGLES))
    poses[:, 1] += (x[:, None] * poses[:, 2] + y[:, None] * poses[:, 3]) / 2
    skyscan(tmp_path, through_beads(poses), {"Optical Axis (line)": 18, "Camera binning": "2x2"})
    lines = (f"part_{at + 1:04}.tif, {x[at]:.3f}, {y[at]:.3f}\n" for at in range(len(ANGLES)))
    (tmp_path / "part__TS.csv").write_text("Shifts\nScan, part\nLimits, 5, 5\n\nName, X, Y\n" + "".join(lines))
    # TIGRE has z rise with the row whichever way up the image is, so its handedness says nothing of the part's.
    assert_beads_at(prepared_from(tmp_path), BEADS[:, [1, 0, 2]])


def test_zeiss_warns_of_what_it_cannot_apply(tmp_path):
    integrals = np.zeros((len(ANGLES), 2, COLUMNS))
    with pytest.warns(ResultWarning, match="StoRADistance changes by 10 mm"):
        read_scan(zeiss(tmp_path, integrals, streams={"ImageInfo/StoRADistance": np.linspace(-70, -80, len(ANGLES))}))
    shifted = {"ReconSettings/CenterShift": -3}
    assert not read_scan(zeiss(tmp_path, integrals, streams=shifted)).doubts
    with pytest.warns(ResultWarning, match="--center 16.50 and --center 22.50"):
        read_scan(zeiss(tmp_path, integrals, streams=shifted | {"ImageInfo/Angles": ANGLES / 2}))


@pytest.mark.slow
def test_a_doubt_of_the_file_is_said_once_and_kept_in_the_result(tmp_path):
    folder = nikon(tmp_path, through_beads(nikon_poses(), rows=8)[:, 3:4], ObjectTilt=2)
    with pytest.warns(ResultWarning) as caught:
        result = fit_scan(read_scan(folder), 2, physics=None)
    for said in ([str(each.message) for each in caught], result.warnings):
        assert sum("ObjectTilt" in sentence for sentence in said) == 1
