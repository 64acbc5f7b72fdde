"""The sweep by columns, against the projector, the instrument's own formulas and the sweep by single cells."""

import dataclasses
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from gmp_model import ConeBeam, FanBeam, GaussMarkovPotts, ParallelBeam, Physics, VectorBeam
from gmp_model.operators._cpu import native
from inference.cells import fields, forward
from inference.cells import labels as labels_module
from inference.cells.kernel import by_columns, columns
from inference.cells.kernel.layout import build_layout
from inference.cells.labels import Labels
from inference.cells.state import Point, build_target, pose_plainly
from tests.poses import helix

# Most have the same sizes of grid and data, and so share their compiled code. Some miss a part of the grid.
GRID, ANGLES = (100, 6, 7), np.arange(20) * 18.0 + 3
STACK = {"shape": GRID, "angles_deg": ANGLES, "num_columns": 10}
CONE = STACK | {"num_rows": 100, "source_origin": 150, "source_detector": 300}
# One band, whose views are split into four parts of unequal sizes.
MANY_VIEWS = {"shape": (20, 6, 7), "angles_deg": np.arange(133) * 2.7}
OPERATORS = {
    "parallel": lambda: ParallelBeam(**STACK),
    "small voxels": lambda: ParallelBeam(**STACK, voxel_size=0.9, center=4.2),
    "large voxels": lambda: ParallelBeam(**STACK, voxel_size=1.6),
    "fan": lambda: FanBeam(**STACK, source_origin=30, source_detector=45, pixel_size=1.5),
    "cone": lambda: ConeBeam(**CONE, pixel_size=2),
    "tilted cone": lambda: ConeBeam(**CONE, pixel_size=1.9, tilt_deg=-1.2, center_row=46.3, z_offset=2),
    "steep cone": lambda: ConeBeam(**CONE | {"num_rows": 25}, pixel_size=3.3, tilt_deg=6),
    "many views": lambda: ParallelBeam(**STACK | MANY_VIEWS),
    "cone of many views": lambda: ConeBeam(**CONE | MANY_VIEWS | {"num_rows": 22}, pixel_size=2),
    "helix": lambda: VectorBeam(GRID, vectors=helix(100, 5, 100, 150), num_rows=20, num_columns=10),
    "shaky helix": lambda: VectorBeam(
        GRID, vectors=helix(40, 2, 70, 40, (-1.8, -2.1), wobble=0.8), num_rows=50, num_columns=10
    ),
}


class Scene(NamedTuple):
    labels: Labels
    point: Point
    weights: np.ndarray
    is_exact: bool = False

    def matter(self):
        return forward.with_deviations(self.labels.target.setting, self.point, self.labels.matter())

    def misfit(self):
        residual = forward.residuals(self.labels.target.setting, self.point, self.matter().paths)
        return forward.misfit(residual, self.weights)

    def sweep(self, seed, count=1, **options):
        matter, rng = self.matter(), np.random.default_rng(seed)
        about = matter.paths if self.is_exact else None
        return self.labels.sweep(self.point, matter, self.weights, rng, count, about=about, **options)

    def by_cells(self):
        return self._replace(labels=self.labels.copy(), is_exact=True)


def scene(name, num_classes=2, side=2, blur=0.6, noise=0.01, is_right=True):
    """Noisy data of random blobs, with hardening and shading. Unless it `is_right`, the labels lie a cell too high."""
    operator, rng, means = OPERATORS[name](), np.random.default_rng(0), 0.04 * np.arange(num_classes)
    physics = Physics.only("shares", "shading") if "helix" in name else Physics()
    model = GaussMarkovPotts(operator, num_classes, physics=dataclasses.replace(physics, cells=side))
    model = model.replace(granularity=6 / sum(model.lattice.offsets.values()))
    smooth = gaussian_filter(rng.standard_normal(model.cells.shape), 1.5 * side)
    truth = np.digitize(smooth, np.quantile(smooth, np.arange(1, num_classes) / num_classes))
    plain = pose_plainly(model, np.asarray(model.cells.project(operator, means[truth])), None)
    target: Any = build_target(model, plain, None)
    setting, layout = target.setting, build_layout(target.model, float(plain.problem.gain))
    assert layout.bands

    parameters, means = np.array(target.prior.centre), means / plain.units.volume
    for site, value in {"means": means, "blur_variance": blur**2, "hardening": 0.2, "axis_shift": 0.1}.items():
        if site == "means" or physics.needs_a_scanner:
            setting.named(parameters)[site][...] = value
    stds = np.full(num_classes, 0.03 * means[1]), [0.03 * means[1] * field.is_shading for field in setting.fields]
    parts = (
        parameters,
        stds[0],
        rng.standard_normal(operator.shape),
        rng.standard_normal(fields.count(setting.fields)),
        stds[1],
    )
    point = Point(*(np.asarray(part, np.float32) for part in parts))
    weights = (rng.gamma(4, 1 / 4, operator.data_shape) * (float(setting.unit) / noise) ** 2).astype(np.float32)
    clean = forward.predict(setting, point.parameters, Scene(Labels(target, layout, truth), point, weights).matter()[1])
    data = clean + rng.standard_normal(clean.shape, np.float32) / np.sqrt(weights)
    target = dataclasses.replace(target, setting=eqx.tree_at(lambda each: each.problem.data, setting, data))
    return Scene(Labels(target, layout, truth if is_right else np.roll(truth, 1, 0)), point, weights)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("parallel", "small voxels", "large voxels", "fan", "cone", "tilted cone")),
        slow("parallel", {"num_classes": 3, "side": 3, "blur": 1.3}),
        slow("steep cone", {"num_classes": 3}),
        pytest.param("helix", {}, marks=pytest.mark.study),
        ("shaky helix", {}),
        ("many views", {}),
        ("cone of many views", {}),
    ],
)
def test_a_sweep_keeps_track_of_the_paths_the_prior_and_the_misfit(name, options):
    case = scene(name, is_right=False, noise=0.004, **options)
    labels, target, before = case.labels, case.labels.target, case.misfit()

    swept = case.sweep(0)

    assert swept.changes > 0.03 * labels.labels.size
    model, paths = target.model, np.asarray(labels.matter().paths)
    for k in range(model.num_classes):
        fresh = target.setting.problem.gain * model.cells.project(model.operator, labels.labels == k)
        np.testing.assert_allclose(paths[k], fresh, atol=1e-4 * paths.max())
    np.testing.assert_allclose(paths[-1], case.matter().paths[-1], atol=1e-5 * paths.max())
    np.testing.assert_allclose(labels.matter().shares.parts[1], model.cells.shares(labels.labels, 2)[..., 1])
    assert labels.log_prior == pytest.approx(Labels(target, labels.layout, labels.labels).log_prior, abs=0.05)
    assert swept.gain == pytest.approx(before - case.misfit(), rel=0.03)


@pytest.mark.parametrize(
    ("name", "noise"), [("parallel", 0.004), ("cone", 0.004), pytest.param("helix", 0.012, marks=pytest.mark.study)]
)
def test_draws_have_the_marginals_of_the_exact_sweep(name, noise):
    """A helix has no blur, and with less noise its chains would mix too slowly for these bounds."""

    def marginals(case, seed):
        case.sweep(seed, 10)
        total = np.zeros(case.labels.labels.shape)
        for number in range(1, 31):
            case.sweep(seed + number, 2)
            total += case.labels.labels
        return total / 30

    fast = scene(name, noise=noise)
    truth = fast.labels.labels.copy()
    exact, again, found = marginals(fast.by_cells(), 100), marginals(fast.by_cells(), 200), marginals(fast, 300)

    # Two exact chains differ by the Monte Carlo error alone.
    assert np.mean((found - exact) ** 2) < 1.15 * np.mean((again - exact) ** 2)
    assert np.mean(np.abs(found - truth)) == pytest.approx(np.mean(np.abs([exact - truth, again - truth])), rel=0.03)


@pytest.mark.study
def test_shading_does_not_make_sharp_edges_more_or_less_sure():
    """Were a deviation taken to fall along a cell's shadow, wrong labels would halve or double with its sign."""
    first = scene("helix", noise=0.004)

    def wrong_by_height(is_exact):
        wrong = []
        for seed in range(8):
            case = first.by_cells()._replace(is_exact=is_exact)
            case.sweep(seed, 40)
            for number in range(20):
                case.sweep(1000 * seed + number + 5, 6)
                wrong.append((case.labels.labels != first.labels.labels).reshape(5, -1).mean(axis=1))
        return np.reshape(wrong, (8, 20, 5)).mean(axis=1)

    exact, found = wrong_by_height(True), wrong_by_height(False)
    error = np.sqrt(np.mean(exact.var(axis=0, ddof=1) + found.var(axis=0, ddof=1)) / 8)
    assert np.abs(found.mean(axis=0) - exact.mean(axis=0)).max() < 3.5 * error < 0.3 * exact.mean()


@pytest.mark.parametrize("name", ["parallel", "cone", pytest.param("helix", marks=pytest.mark.study)])
def test_the_mean_field_settles_where_the_exact_sweep_does(name):
    fast = scene(name)
    fast.labels.soften()
    exact, hints = fast.by_cells(), np.zeros(2 * np.prod(GRID), np.float32)

    found, wanted = (case.sweep(0, 20, hints=hints).variances for case in (fast, exact))

    shares = [np.asarray(case.labels.matter().shares.parts[1]) for case in (fast, exact)]
    assert np.abs(shares[0] - shares[1]).mean() < 0.005
    assert np.sum(found * fast.weights) == pytest.approx(np.sum(wanted * fast.weights), rel=0.03)
    assert np.abs(found - wanted).sum() < 0.2 * wanted.sum()
    tracked = fast.labels.log_prior
    fast.labels.recount()
    assert tracked == pytest.approx(fast.labels.log_prior, abs=0.05)


@pytest.mark.parametrize("name", ["parallel", "cone", pytest.param("helix", marks=pytest.mark.study)])
def test_the_number_of_threads_changes_nothing(name, monkeypatch):
    one = scene(name)
    many = one._replace(labels=one.labels.copy())
    assert max(map(len, one.labels.layout.bands.phases)) > 1

    for case, threads in ((one, 1), (many, 3)):
        monkeypatch.setattr(labels_module, "num_threads", lambda threads=threads: threads)
        case.sweep(0, 3)

    np.testing.assert_equal(one.labels.arrays(), many.labels.arrays())


@pytest.mark.parametrize("is_mean_field", [False, True])
@pytest.mark.parametrize("name", ["many views", "cone of many views"])
def test_helpers_take_parts_of_the_views_and_change_nothing(name, is_mean_field, monkeypatch):
    alone, hints = scene(name), np.zeros(2 * np.prod(MANY_VIEWS["shape"]) * is_mean_field, np.float32)
    if is_mean_field:
        alone.labels.soften()
    helped, sweep, shares = alone._replace(labels=alone.labels.copy()), columns.sweep, set()

    def once_all_have_come(*arguments):
        """So small a sweep would be over before a helper began."""
        if arguments[-1][0]:
            shares.add(arguments[-1])
        for _ in range(0 if arguments[-1][0] else 2000):
            if arguments[5].shared.board[1::16][2:].all():
                break
            time.sleep(0.001)
        return sweep(*arguments)

    monkeypatch.setattr(labels_module, "num_threads", lambda: 1)
    wanted = alone.sweep(0, 3, hints=hints)
    with ThreadPoolExecutor(2) as pool:
        monkeypatch.setattr(native, "_pool", lambda _: pool)
        monkeypatch.setattr(native, "_LEAST_SHARE", 0)
        monkeypatch.setattr(by_columns, "_WORTH_HELPING", 0)
        monkeypatch.setattr(labels_module, "num_threads", lambda: 3)
        monkeypatch.setattr(columns, "sweep", once_all_have_come)
        found = helped.sweep(0, 3, hints=hints)

    assert shares == {(1, 2), (2, 4)} and wanted.changes
    np.testing.assert_equal((found, helped.labels.arrays()), (wanted, alone.labels.arrays()))


def test_a_helper_that_gets_no_core_gives_up():
    stints = []
    with native.helped(lambda share: (stints.append(share), time.sleep(0.05)), ["only"]):
        time.sleep(0.3)
    assert stints == ["only"]


def test_under_the_prior_alone_as_many_cells_change_as_when_all_are_weighed():
    """Cells that are sure to stay are passed over, also after a move of the cell before them."""
    first = scene("parallel", noise=1e3)
    fast, exact = (
        [first.by_cells()._replace(is_exact=is_exact).sweep(seed).changes for seed in range(60)]
        for is_exact in (False, True)
    )
    error = np.sqrt((np.var(fast, ddof=1) + np.var(exact, ddof=1)) / 60)
    assert abs(np.mean(fast) - np.mean(exact)) < 3.5 * error < 0.02 * np.mean(exact)
