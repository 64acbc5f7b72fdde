"""Walls, fitted shapes and the deviation from a mesh, on drawn results whose sizes are known."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from gmp_model import InputError, lazy
from gmp_model.phantoms import block_means
from tests.drawn_results import drawn_result, result_of_draws

pytestmark = pytest.mark.filterwarnings("ignore:This result keeps no draws")
TURN = Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix()


def filled(shape, is_inside, fine=4):
    """The share of each voxel for which `is_inside(x, y, z)`, from the middle of the grid."""
    axes = [((np.arange(fine * size) + 0.5) / fine - size / 2).astype(np.float32) for size in shape]
    inside = is_inside(*np.meshgrid(*axes, indexing="ij", sparse=True)[::-1])
    return block_means(np.broadcast_to(inside, fine * np.array(shape)).astype(np.float32), fine)


def turned(x, y, z):
    return [a * x + b * y + c * z for a, b, c in TURN.T.astype(np.float32)]


@pytest.mark.parametrize("thickness", [0.5, 1.3, 3.7, 16])
def test_a_slanted_wall_has_its_thickness(thickness):
    solid = filled((48, 48), lambda x, y: abs(0.83 * x + 0.5578 * y - 0.2) < thickness / 2, 16)
    result = drawn_result(solid, attrs={"spacing": [0.1, 0.1]})
    walls = result.wall_thickness()
    assert 10 * walls.mean.value == pytest.approx(thickness, abs=0.03)
    assert 10 * walls.minimum.value == pytest.approx(thickness, abs=0.06)
    np.testing.assert_allclose(10 * walls.map[8:-8][solid[8:-8] > 0.5], thickness, atol=0.1)
    assert np.isnan(walls.map[solid == 0]).all() and np.isnan(walls.minimum.interval()).all()


def test_a_shell_is_thinnest_where_its_core_is_off_centre(monkeypatch):
    monkeypatch.setattr(lazy, "SLAB_SIZE", 1)
    shell = filled((40, 40, 40), lambda x, y, z: (x**2 + y**2 + z**2 < 17**2) & (x**2 + y**2 + (z - 1.5) ** 2 > 14**2))
    result = drawn_result(shell)
    walls = result.wall_thickness()
    assert walls.minimum.value == pytest.approx(1.5, abs=0.06) and walls.thinnest == pytest.approx([0, 0, 16.25], abs=3)
    assert result.wall_thickness(region=[(-3, 3), (-3, 3), (-19, 0)]).minimum.value == pytest.approx(4.5, abs=0.1)
    for region, cause in (([(-3, 3)] * 3, "no wall"), ([(50, 60)] * 3, "no wall"), ([(1, 0)] * 3, "rising")):
        with pytest.raises(InputError, match=cause):
            result.wall_thickness(region=region)


@pytest.mark.parametrize("radius", [3, 6])
def test_the_web_between_two_holes_and_a_small_tube_are_walls(radius):
    plate = filled((48, 64), lambda x, y: (abs(y) < 20) & (np.hypot(abs(x) - radius - 0.6, y - 0.3) > radius), 16)
    assert drawn_result(plate).wall_thickness().minimum.value == pytest.approx(1.2, abs=0.1)
    tube = filled((48, 64), lambda x, y: (abs(np.hypot(x + 14.2, y) - 0.8 * radius) < 0.3) | (abs(x - 15) < 3), 16)
    assert drawn_result(tube).wall_thickness().minimum.value == pytest.approx(0.6, abs=0.05)


def test_each_draw_has_its_own_thickness_and_distance():
    labels = np.zeros((4, 80, 80))
    for number, draw in enumerate(labels):
        draw[:, 30 : 41 + number] = 1
    result, widths = result_of_draws(labels), [5.5, 6, 6.5, 7]
    np.testing.assert_allclose(result.wall_thickness().minimum.draws, widths, atol=1e-3)
    left, right = (result.fit_shape("line", (x, 0)) for x in (-5, 1))
    np.testing.assert_allclose(left.distance_to(right).draws, widths, atol=0.01)
    assert np.abs(left.direction) == pytest.approx([0, 1], abs=1e-6)


def test_circles_and_lines_of_a_plate():
    holes = {(-14.3, 5.2): 16.0, (6.1, -9.4): 4.6, (9.2, 8.7): 2.0, (19.6, -3.3): 0.6}

    def plate(x, y):
        solid = (abs(x) < 27.3) & (abs(y) < 18.6)
        return solid & np.all([np.hypot(x - a, y - b) > size / 2 for (a, b), size in holes.items()], axis=0)

    result = drawn_result(filled((48, 64), plate, 20), attrs={"spacing": [2.0, 2.0]})
    circles = [result.fit_shape("circle", 2 * np.array(centre) + 1) for centre in holes]
    assert [each.diameter.value / 2 for each in circles] == pytest.approx(list(holes.values()), abs=0.03)
    assert result.fit_shape("circle", (-12, 10)).centre == pytest.approx([-28.6, 10.4], abs=0.04)
    top, bottom, side = (result.fit_shape("line", near) for near in ((0, 38), (30, -36), (55, 0)))
    assert top.distance_to(bottom).value == pytest.approx(4 * 18.6, abs=0.04)
    assert circles[0].distance_to(side).value == pytest.approx(2 * 41.6, abs=0.06)
    assert circles[0].distance_to(circles[1]).value == pytest.approx(2 * np.hypot(20.4, 14.6), abs=0.06)
    for cause, wrong in {
        "meet": lambda: top.distance_to(side),
        "no diameter": lambda: top.diameter,
        "no circle": lambda: result.fit_shape("circle", (0, 37)),
        "Found no": lambda: result.fit_shape("circle", (-10, -22)),
        "2 axes": lambda: result.fit_shape("sphere", (0, 0)),
        "a place": lambda: result.fit_shape("line", (0, 0, 0)),
    }.items():
        with pytest.raises(InputError, match=cause):
            wrong()


def test_the_shapes_of_a_turned_block():
    def block(*place):
        x, y, z = turned(*place)
        solid = (abs(x) < 15) & (abs(y) < 10) & (abs(z) < 8.3)
        return solid & (np.hypot(x - 7, y) > 3.6) & ((x + 6) ** 2 + y**2 + (z - 1) ** 2 > 4.2**2)

    result = drawn_result(filled((44, 44, 44), block))
    bore, cavity = result.fit_shape("cylinder", TURN @ [7, 0, 0]), result.fit_shape("sphere", TURN @ [-6, 0, 1])
    top, bottom, end = (result.fit_shape("plane", TURN @ near) for near in ([-5, 0, 8], [-5, 0, -8], [15, 0, 0]))
    assert [bore.diameter.value, cavity.diameter.value] == pytest.approx([7.2, 8.4], abs=0.03)
    assert abs(bore.direction @ TURN[:, 2]) > np.cos(0.005) and cavity.centre == pytest.approx(
        TURN @ [-6, 0, 1], abs=0.03
    )
    pairs = (top, bottom), (bore, cavity), (cavity, top), (end, bore)
    assert [first.distance_to(second).value for first, second in pairs] == pytest.approx([16.6, 13, 7.3, 8], abs=0.04)


@pytest.fixture(scope="module")
def dented():
    """A turned box, 0.8 too thin over a part of its top, with a pore."""

    def box(*place):
        x, y, z = turned(place[0] - 1, *place[1:])
        top = np.where(np.hypot(x - 4, y) < 6, 5.2, 6)
        return (abs(x) < 15) & (abs(y) < 10) & (z > -6) & (z < top) & ((x + 6) ** 2 + y**2 + z**2 > 4)

    return drawn_result(filled((44, 44, 44), box), attrs={"spacing": [0.5] * 3})


def test_a_dent_is_found_after_alignment(dented, tmp_path):
    trimesh.creation.box((20, 12, 30)).apply_translation((40, 0, 7)).export(tmp_path / "box.stl")
    found = dented.deviation(tmp_path / "box.stl", scale=0.5)
    assert found.largest.value == pytest.approx(0.4, abs=0.03)
    assert found.distances.max() < 0.05 and found.transform @ [20, 0, 3.5, 1] == pytest.approx([0.5, 0, 0, 1], abs=0.02)
    assert found.points[found.distances.argmin()] == pytest.approx((TURN @ [4, 0, 5.2] + [1, 0, 0]) / 2, abs=2)


def test_a_cavity_that_the_part_lacks_is_a_deviation(dented):
    cavity = trimesh.creation.icosphere(radius=1.0).apply_translation((9, 0, -1))
    cavity.invert()
    pose = np.vstack([np.column_stack([TURN, [1, 0, 0]]), [0, 0, 0, 1]])
    mesh = (trimesh.creation.box((30, 20, 12)) + cavity).apply_transform(pose)
    # Its furthest point is midway between the bottom and the dent, or as near to that as the cavity comes.
    assert dented.deviation(mesh, scale=0.5, align=False).distances.max() == pytest.approx(5.6 / 2, abs=0.15)


def test_a_wrong_mesh_is_refused(dented, tmp_path):
    (tmp_path / "cut.stl").write_bytes(trimesh.creation.box().export(file_type="stl")[:200])
    (tmp_path / "text.stl").write_text("no mesh")
    for mesh, cause in (("cut.stl", "Export it again"), ("text.stl", "Export it again"), ("none.stl", "no file")):
        with pytest.raises(InputError, match=cause):
            dented.deviation(tmp_path / mesh)
    with pytest.raises(InputError, match="another unit"):
        dented.deviation(trimesh.creation.box((300, 200, 120)))
    with pytest.raises(InputError, match="Only a volume"):
        drawn_result(np.ones((5, 5))).deviation(trimesh.creation.box())
