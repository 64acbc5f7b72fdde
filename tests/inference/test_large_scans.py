"""A scan that is read, fitted and written in slabs gives what it gives in memory."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from gmp_model import ConeBeam, InputError, ParallelBeam, Physics
from gmp_model.phantoms import ellipses
from gmp_model.scans import Scan, ScanOptions, on_disk, prepare
from gmp_model.scans import line_integrals as reading
from gmp_model.scans.geometry import plan_operator
from gmp_model.scans.preparation import correct
from inference import load
from inference.runtime import memory
from inference.scan_fit import Solver, fit_scan, fit_scan_in_slabs, runner
from inference.scan_fit.inclusions import with_no_class_on_a_skin
from inference.scan_fit.large import layout, materials
from tests import discs
from tests.two_processes import run_twice
from validation.lab_scans import lab_scan

ANGLES = np.arange(0, 360, 11.25)
LENGTHS = {"source_origin": 90, "source_detector": 180, "pixel_size": 2}
BEAMS = {
    "parallel": ParallelBeam((32, 32, 32), angles_deg=ANGLES / 2, num_columns=32, center=16.2),
    "cone": ConeBeam((32, 32, 32), angles_deg=ANGLES, num_rows=32, num_columns=32, center=16.2, **LENGTHS),
}
VOLUME = np.pad(0.1 * ellipses((26, 28, 28), num_inclusions=4).volume, [(3, 3), (2, 2), (2, 2)])


def scan_of(beam, flats=1.0):
    """`flats` is their exposure. Without them, the source flickers."""
    rng = np.random.default_rng(0)
    flux, gains = rng.normal(1, 0.02 * (not flats), (32, 1, 1)), rng.normal(1, 0.004, (32, 32))
    counts = rng.poisson(2e4 * flux * gains * np.exp(-BEAMS[beam].forward(VOLUME)))
    given = {"flats": np.full((32, 32), 2e4 * flats)} if flats else {"counts": True}
    return Scan(counts, BEAMS[beam].angles_deg, **given, **(LENGTHS if beam == "cone" else {}))


def room_for(scan, depth, **how):
    operator = plan_operator(scan, ScanOptions())
    return layout.bytes_for(operator, depth, lambda part: memory.estimate_bytes(part, 3, **how))


def test_an_array_on_disk_reads_and_writes_as_one_in_memory(tmp_path):
    rng, shape = np.random.default_rng(0), (5, 7, 3)
    stored, held = on_disk.DiskArray.create(tmp_path / "array", shape), np.zeros(shape, np.float32)
    for key in [slice(None), 2, (slice(1, 4), [0, 1, 5]), (slice(None, None, 2), -1), (slice(None), slice(3, 3))]:
        stored[key] = held[key] = rng.random(held[key].shape)
        np.testing.assert_array_equal(stored[key], held[key])
        np.testing.assert_array_equal(stored[:], held)


@pytest.mark.parametrize(("beam", "flats"), [("parallel", 1.5), ("cone", 0)])
def test_corrections_on_disk_are_those_in_memory(beam, flats, tmp_path, monkeypatch):
    monkeypatch.setattr(on_disk, "_PART_SIZE", 2**13)
    monkeypatch.setattr(reading, "_BAND_SIZE", 2**13)
    scan, options = scan_of(beam, flats=flats), ScanOptions(beam_hardening="0,1,0.1", stripes=False)
    held, stored = prepare(scan, options), correct(reading.read_line_integrals(scan, options, tmp_path), scan, options)
    # A row's beam is a median over 16 views in place of 32, which flicker by 0.02: they differ by an sd of 0.0045.
    assert np.sqrt(np.mean((stored.line_integrals[:] - held.line_integrals) ** 2)) < (0.001 if flats else 0.008)
    np.testing.assert_allclose(stored.noise_weights[:], held.noise_weights, rtol=0.01)
    assert stored.operator.center == pytest.approx(16.2, abs=0.1)


@pytest.mark.parametrize("depth", [3, 7, 13, 40])
@pytest.mark.parametrize("beam", BEAMS)
def test_slabs_keep_each_slice_and_row_once(beam, depth):
    slabs, each = layout.cut(BEAMS[beam], depth), np.arange(32)
    for window, axis in (("slices", "z"), ("rows", "row")):
        fitted = [each[getattr(slab, window)] for slab in slabs]
        kept = np.concatenate([part[slab.kept[axis]] for part, slab in zip(fitted, slabs, strict=True)])
        assert kept.tolist() == each.tolist() and len(set(map(len, fitted))) == 1
    assert slabs[0].slices.stop <= depth


@pytest.mark.parametrize(("processes", "room"), [(2, 10**6), (2, 45), (16, 45), (3, 20)])
def test_every_process_gets_as_many_slabs_and_waits_only_for_a_thin_pilot(processes, room):
    operator, budget = BEAMS["parallel"].replace(shape=(2048, 64, 64)), memory.Budget(0, room + 2**26, processes)
    depths = layout.depths(operator, operator, *2 * [lambda part: part.shape[0]], budget, None)
    cuts = layout.cuts(operator, operator, depths, None)
    shared = len(cuts.slabs) - (depths.of_pilot is None)
    # Depths are whole numbers, so the last turn may lack a few.
    assert -shared % processes <= 0.03 * shared and cuts.slabs[0].depth <= room and cuts.candidates[0].depth <= 20


def test_the_parts_of_a_cone_add_up_to_it():
    cone, rows = BEAMS["cone"].replace(z_offset=2.5, center_row=11.0, tilt_deg=2), slice(4, 27)
    parts = [layout.part_of(cone, part, rows).forward(VOLUME[part]) for part in (slice(0, 16), slice(16, 32))]
    np.testing.assert_allclose(sum(parts), cone.forward(VOLUME)[:, rows], atol=1e-4)


def test_each_material_is_learned_where_there_is_much_of_it():
    counts = np.array([[90, 10, 0, 0], [10, 90, 1, 0], [50, 50, 0, 0], [95, 0, 40, 0]])
    found = materials.pilots(counts, layout.cut(BEAMS["parallel"], 13))
    assert {slab: np.flatnonzero(classes).tolist() for slab, classes in found.items()} == {3: [0, 2], 1: [1]}


def test_a_checkpoint_on_another_disk_is_refused_before_the_fit(tmp_path):
    if not (other := Path("/dev/shm")).is_dir() or other.stat().st_dev == tmp_path.stat().st_dev:
        pytest.skip("There is no second file system.")
    with tempfile.TemporaryDirectory(dir=other) as folder, pytest.raises(InputError, match="another disk"):
        fit_scan_in_slabs(scan_of("parallel"), 3, tmp_path / "r.nc", solver=Solver(checkpoint=f"{folder}/c"))


@pytest.mark.slow
@pytest.mark.parametrize("beam", BEAMS)
def test_a_stopped_run_goes_on_and_agrees_with_the_fit_in_memory(beam, tmp_path, monkeypatch):
    scan, fitted, fit_slab, learned = scan_of(beam), [], runner.fit_slab, materials.learned

    def stopping_once(task):
        fitted.append(task.data.tobytes())
        if len(fitted) == 3:
            raise KeyboardInterrupt
        return fit_slab(task)

    def from_its_own_data(before, fit, *rest):
        np.testing.assert_allclose(fit.data, fit.model.operator.forward(fit.mean) + fit.residuals, atol=1e-4)
        return learned(before, fit, *rest)

    monkeypatch.setattr(runner, "fit_slab", stopping_once)
    monkeypatch.setattr(materials, "learned", from_its_own_data)
    with pytest.raises(KeyboardInterrupt):
        fit_scan_in_slabs(scan, 3, tmp_path / "r.nc", max_memory=room_for(scan, 13))
    assert not (tmp_path / "r.nc").exists()
    # In a parallel beam, the draft of the finished slabs is gone.
    assert ((tmp_path / "r.nc.checkpoint.stages/draft").stat().st_size < 4 * VOLUME.size) == (beam == "parallel")
    with pytest.raises(InputError, match="other data"):
        fit_scan_in_slabs(scan, 2, tmp_path / "r.nc", solver=Solver(resume=True))
    with pytest.raises(InputError, match="max_sweeps was not set and is 2"):
        fit_scan_in_slabs(scan, 3, tmp_path / "r.nc", solver=Solver(resume=True, max_sweeps=2))
    for done in ("reading.corrected", "large.draft.Draft.improve"):
        monkeypatch.setattr(f"inference.scan_fit.{done}", None)
    fit_scan_in_slabs(scan, 3, tmp_path / "r.nc", solver=Solver(resume=True))
    assert len(fitted) == 5 and len(set(fitted)) == 4 and [path.name for path in tmp_path.iterdir()] == ["r.nc"]

    monkeypatch.undo()
    split, whole = load(tmp_path / "r.nc"), fit_scan(scan, 3)
    assert np.mean(split.labels == whole.labels) > 0.999 and split.warnings == whole.warnings == ()
    np.testing.assert_allclose(split.class_means, whole.class_means, atol=1e-3)
    np.testing.assert_allclose(split.data, whole.data, atol=0.02)
    np.testing.assert_allclose(split.residuals, split.data - split.model.operator.forward(split.mean), atol=0.05)
    # No seam: no slice is much worse than in memory.
    errors = [np.sqrt(np.mean((fit.mean - VOLUME) ** 2, axis=(1, 2))) for fit in (split, whole)]
    assert (errors[0] < 1.3 * errors[1].max()).all()


@pytest.mark.parametrize(
    ("parts", "first", "wanted"),
    [
        ([(0, 0, 25, 1.0), (8, 3, 2.5, 2.0)], [0, 0.5, 1], [0, 1, 2.4]),
        ([(0, 0, 25, 0.03), (8, 3, 7, 0.97)], [0.01, 0.5, 1], [0, 0.03, 1]),
        ([(0, 0, 25, 1.0)], [0, 0.5, 1], [0, 0.5, 1]),
    ],
    ids=["a rare material", "a body around metal", "a class too many"],
)
def test_the_survey_spends_no_class_on_a_skin(parts, first, wanted):
    volume = gaussian_filter(discs.image(parts, 64), 0.7) + np.random.default_rng(0).normal(0, 0.002, (64, 64))
    assert with_no_class_on_a_skin(volume, np.array(first)) == pytest.approx(wanted, rel=0.1, abs=0.002)


@pytest.mark.slow
def test_slabs_with_physics_are_as_far_from_the_truth_as_their_sd_says(tmp_path):
    """Exact line integrals of discs that grow from slice to slice, so that no slice can stand in for another."""
    lowest, angles = discs.scaled(discs.THREE_MATERIALS, 0.6), np.arange(24) * 7.5
    slices = [[(x, y, radius * (1 + 0.02 * z), value) for x, y, radius, value in lowest] for z in range(8)]
    light = 2e4 * np.exp(-np.stack([discs.sinogram(each, angles, 32) for each in slices], axis=1))
    scan = Scan(np.random.default_rng(0).poisson(light), angles, flats=np.full((8, 32), 2e4))
    finer = np.stack([discs.image(discs.scaled(each, 8), 256) for each in slices]).reshape(8, 32, 8, 32, 8)
    truth, on_edges = 8 * finer.mean(axis=(2, 4)), np.ptp(finer, axis=(2, 4)) > 0

    room, solver = room_for(scan, 5, physics=True), Solver(draws=16)
    fit = fit_scan_in_slabs(scan, 3, tmp_path / "r.nc", max_memory=room, solver=solver, physics=Physics())
    assert fit.engine == "Gibbs on cells" and fit.attrs["plan"]["slabs"]["choice"].startswith("2 of 5 slices")
    # So few draws give an sd, but not the tails of an interval: the study below checks those.
    errors, stds = np.asarray(fit.mean) - truth, np.asarray(fit.std)
    for part in (slice(None), slice(3, 5)):  # The slabs meet between slices 3 and 4.
        error, std = (np.sqrt(np.mean(each[part][on_edges[part]] ** 2)) for each in (errors, stds))
        # The step from air to the body is 0.05, and whole voxels would be off by some 0.3 of it.
        assert 2 / 3 < error / std < 1.5 and error < 0.005
    np.testing.assert_allclose(fit.class_means, np.array([0, 0.03, 0.07]) / 0.6, atol=0.003)

    # All 32 draws are kept, so each slab's own add up to its shares.
    drawn, fractions = fit.measure(np.copy), fit.groups["posterior"]["volume_fractions"].values.reshape(-1, 3)
    np.testing.assert_allclose(drawn.mean(axis=0), fit.shares[:], atol=1e-5)
    # The summary's fractions add the spread that is due to the class means, which the slabs hold fixed.
    own = drawn.mean(axis=(1, 2, 3), dtype=float)
    np.testing.assert_allclose(own.mean(axis=0), fractions.mean(axis=0), atol=1e-6)
    assert fractions.var(axis=0).sum() > own.var(axis=0).sum()
    below, above = (drawn[:, part, ..., 0].sum(axis=(1, 2, 3)) for part in (slice(4), slice(4, 8)))
    assert np.corrcoef(below, above)[0, 1] > 0.5 and 0.5 < below.std() / above.std() < 2


@pytest.fixture(scope="module")
def cone_in_slabs(tmp_path_factory):
    truth, path = lab_scan("all", 48, cone=True, seed=4), tmp_path_factory.mktemp("cone") / "r.nc"
    room = room_for(truth.scan, 16, physics=True)
    return truth, fit_scan_in_slabs(truth.scan, 3, path, max_memory=room, physics=Physics())


@pytest.mark.study
def test_the_error_bars_of_a_cone_in_slabs_hold(cone_in_slabs):
    truth, fit = cone_in_slabs
    (lower, upper), on_edges = fit.interval(), truth.shares.max(axis=-1) < 1
    assert np.mean(((lower <= truth.volume) & (truth.volume <= upper))[on_edges]) > 0.9
    assert 0.5 < np.sum(fit.label_doubt[:]) / np.sum(fit.labels != truth.shares.argmax(axis=-1)) < 2


@pytest.mark.study
@pytest.mark.xfail(strict=True, reason="As in memory, the prior shifts edges by more than these intervals allow.")
def test_the_volume_fractions_of_a_cone_in_slabs_hold(cone_in_slabs):
    truth, fit = cone_in_slabs
    least, most = fit.volume_fraction_interval()
    assert ((least < (fractions := truth.shares.mean(axis=(0, 1, 2)))) & (fractions < most)).all()


@pytest.mark.slow
def test_the_command_in_two_processes_gives_the_slabs_of_one(tmp_path):
    scan = scan_of("parallel")
    np.savez(tmp_path / "scan.npz", counts=scan.readings, flats=scan.flats, angles_deg=scan.angles_deg)
    command = ["-m", "gmp_cli", "reconstruct", tmp_path / "scan.npz", "-k", 3, "--quick", "--refine"]
    command += ["--coordinator", "127.0.0.1:7700", "--processes", 2]
    run = run_twice(*command, "-o", tmp_path / "two.nc", "--process-id")
    assert run.returncode == 0 and run.stdout.count("Fitting slices") == 3, run.stderr[-4000:]
    room, solver = room_for(scan, 16, refining=True), Solver(refine=True)
    one, two = (
        fit_scan_in_slabs(scan, 3, tmp_path / "one.nc", max_memory=room, solver=solver),
        load(tmp_path / "two.nc"),
    )
    assert two.attrs["notes"] == one.attrs["notes"] and np.mean(one.labels == two.labels) > 0.9995
    for name in ("mean", "std"):
        assert np.sqrt(np.mean((getattr(one, name) - getattr(two, name)) ** 2)) < 2e-4

    # A refusal in the first process ends the second too.
    run = run_twice(*command, "-o", tmp_path / "bad.nc", "--beam-hardening=0,1,-9", "--process-id")
    assert run.returncode == 1 and run.stderr.count("does not rise") == 2 and "Traceback" not in run.stderr
