"""Projectors against the closed-form chords of ellipsoids, from geometry that is written out afresh here."""

import numpy as np
import pytest

from gmp_model import ConeBeam, FanBeam, ParallelBeam

ANGLES = np.arange(3, 360, 17.0)
FAN = {"source_origin": 90, "source_detector": 150}
# Centre and radii as (x, y, z).
ELLIPSE = np.array([6, -4, 0.0]), np.array([14, 9, 1e9])
BALL = np.array([6, -4, 5.0]), np.array([9.0, 9, 9])


def rasterise(operator, centre, radii, fine=4):
    shape = (1, *operator.shape)[-3:]
    z, y, x = np.ix_(*[((np.arange(n * fine) + 0.5) / fine - n / 2) * operator.voxel_size for n in shape])
    inside = sum(((axis - at) / radius) ** 2 for axis, at, radius in zip((x, -y, z), centre, radii, strict=True)) <= 1
    return inside.reshape(shape[0], fine, shape[1], fine, shape[2], fine).mean((1, 3, 5)).reshape(operator.shape)


def chords(operator, centre, radii, fine=3):
    """Averaged over each pixel."""
    cone = isinstance(operator, ConeBeam)
    t = np.deg2rad(operator.angles_deg)[:, None, None, None]
    across = np.concatenate([np.cos(t), np.sin(t), 0 * t], axis=-1)
    towards_source = np.concatenate([np.sin(t), -np.cos(t), 0 * t], axis=-1)

    def positions(count, middle):
        return ((np.arange(count * fine) + 0.5) / fine - 0.5 - middle) * operator.pixel_size

    column = positions(operator.num_columns, operator.center)[:, None]
    row = positions(operator.num_rows, operator.center_row)[:, None, None] if cone else np.zeros((fine, 1, 1))
    tilt = np.deg2rad(operator.tilt_deg) if cone else 0
    pixel = (column * np.cos(tilt) - row * np.sin(tilt)) * across
    pixel = pixel + (column * np.sin(tilt) + row * np.cos(tilt)) * np.array([0, 0, 1])
    if isinstance(operator, ParallelBeam):
        origin, ray = pixel, towards_source
    else:
        origin = operator.source_origin * towards_source
        ray = pixel - operator.source_detector * towards_source
    start = (origin - centre) / radii
    step = ray / np.linalg.norm(ray, axis=-1, keepdims=True) / radii
    a, b, c = (step**2).sum(-1), (start * step).sum(-1), (start**2).sum(-1) - 1
    lengths = 2 * np.sqrt(np.maximum(b**2 - a * c, 0)) / a
    return lengths.reshape(len(t), -1, fine, operator.num_columns, fine).mean((2, 4)).reshape(operator.data_shape)


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(("voxel", "pixel"), [(0.5, 0.5), (0.25, 0.055), (0.25, 1.5)])
@pytest.mark.parametrize(("kind", "distances"), [(ParallelBeam, {}), (FanBeam, FAN)])
def test_ellipses_at_any_ratio_of_voxel_to_pixel(kind, distances, voxel, pixel):
    shape, columns = (int(36 / voxel), int(44 / voxel)), int(50 / pixel)
    operator = kind(
        shape,
        angles_deg=ANGLES,
        num_columns=columns,
        voxel_size=voxel,
        pixel_size=pixel,
        center=0.45 * columns,
        **distances,
    )
    assert relative_error(operator.forward(rasterise(operator, *ELLIPSE)), chords(operator, *ELLIPSE)) < 0.01


@pytest.mark.parametrize("tilt", [0, 5])
def test_an_off_centre_ball_in_a_cone(tilt):
    operator = ConeBeam(
        (60, 56, 64),
        angles_deg=ANGLES,
        num_rows=52,
        num_columns=60,
        voxel_size=0.5,
        center=31.3,
        center_row=20.6,
        tilt_deg=tilt,
        **FAN,
    )
    assert relative_error(operator.forward(rasterise(operator, *BALL)), chords(operator, *BALL)) < 0.012


def test_the_middle_plane_of_a_cone_is_a_fan():
    image = np.random.default_rng(0).random((20, 24))
    options = {"angles_deg": ANGLES, "num_columns": 50, "center": 22.2, **FAN}
    cone = ConeBeam((5, 20, 24), num_rows=7, **options).forward(np.broadcast_to(image, (5, 20, 24)))
    np.testing.assert_allclose(cone[:, 3], FanBeam((20, 24), **options).forward(image), atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "shape", "arc", "options"),
    [
        (ParallelBeam, (72, 88), 180, {}),
        (ParallelBeam, (72, 88), 360, {}),
        (FanBeam, (72, 88), 360, FAN),
        (FanBeam, (72, 88), 230, FAN),
        (ConeBeam, (64, 64, 72), 360, {"num_rows": 80, **FAN}),
    ],
)
def test_filtered_back_projection_recovers_the_object(kind, shape, arc, options):
    angles = np.arange(20, 20 + arc, 2.0)
    operator = kind(shape, angles_deg=angles, num_columns=130, voxel_size=0.5, pixel_size=0.7, center=66, **options)
    body = BALL if kind is ConeBeam else ELLIPSE
    volume = np.asarray(operator.filtered_back_projection(chords(operator, *body, fine=2)))
    core = rasterise(operator, body[0], body[1] - 2, fine=1) > 0
    assert np.abs(volume[core] - 1).max() < 0.03
    assert relative_error(volume, rasterise(operator, *body, fine=2)) < 0.12


def test_a_slab_above_the_orbit_projects_like_that_part_of_the_whole():
    volume = np.zeros((20, 8, 9))
    volume[14:] = np.random.default_rng(0).random((6, 8, 9))
    whole = ConeBeam(volume.shape, angles_deg=ANGLES, num_rows=24, num_columns=12, voxel_size=0.5, **FAN)
    slab = whole.replace(shape=(6, 8, 9), z_offset=3.5)
    np.testing.assert_allclose(slab.forward(volume[14:]), whole.forward(volume), atol=1e-4)
