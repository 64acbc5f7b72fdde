"""Seeded property tests: a valid scan or experiment file gives the right result, and any other a clear error."""

import contextlib
import itertools
import json
import math

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gmp_cli.experiments import schema
from gmp_cli.experiments.jobs import build_job
from gmp_cli.experiments.plan import read_experiment
from gmp_model import InputError
from gmp_model.scans import Scan, ScanOptions, prepare, read_scan
from tests import discs, scan_files

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def seeded(count):
    return settings(
        derandomize=True, deadline=None, database=None, max_examples=count, suppress_health_check=list(HealthCheck)
    )


@contextlib.contextmanager
def result_or_remedy():
    try:
        yield
    except InputError as error:
        assert str(error).endswith((".", "?")) and len(str(error)) > 20


def assert_usable(prepared):
    assert prepared.line_integrals.shape == prepared.operator.data_shape
    assert prepared.mask.any() and np.isfinite(prepared.line_integrals[prepared.mask]).all()
    assert math.isfinite(prepared.operator.center)
    if prepared.noise_weights is not None:
        assert (np.isfinite(prepared.noise_weights) & (prepared.noise_weights > 0)).all()


@pytest.mark.parametrize("write", [*scan_files.WITH_ANGLES, *scan_files.BARE])
@seeded(40)
@given(damage=st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), min_size=1, max_size=4))
def test_a_file_with_wrong_bytes(tmp_path_factory, write, damage):
    path = write(tmp_path_factory.mktemp("damaged"))
    assert_usable(prepare(read_scan(path, angle_range=(0, 165), counts=True)))
    raw = bytearray(path.read_bytes())
    for place, byte in damage:
        raw[int(place * len(raw))] = byte
    path.write_bytes(raw)
    with result_or_remedy():
        assert_usable(prepare(read_scan(path, angle_range=(0, 165), counts=True)))


@st.composite
def scans(draw):
    shape = draw(st.tuples(st.sampled_from([1, 2, 5, 24]), st.sampled_from([1, 3, 17]), st.sampled_from([1, 2, 7, 20])))
    rng = np.random.default_rng(draw(st.integers(0, 9)))
    shadow = draw(st.sampled_from([0, 1, 30])) * np.hanning(shape[2]) + rng.normal(0, 0.01, shape)
    counts = draw(st.booleans())
    readings = (np.exp(-shadow) if counts else shadow) * draw(st.sampled_from([1, 1e4, 1e-20, 1e30, 1e300, -1]))
    readings[rng.random(shape) < draw(st.sampled_from([0, 0.1, 0.9]))] = draw(st.sampled_from([0, np.nan, np.inf, -5]))
    settings = {"counts": draw(st.sampled_from([counts, None, not counts]))}
    if draw(st.booleans()):
        settings |= {"source_origin": draw(st.sampled_from([3, 100])), "source_detector": 200}
    if draw(st.booleans()):
        settings["flats"] = np.full(shape[1:], draw(st.sampled_from([1, 1e4, 0, np.nan])))
    return readings, np.linspace(0, draw(st.sampled_from([40, 180, 360, -720])), shape[0]), settings


OPTIONS = {
    "bin": st.sampled_from([2, 5]),
    "size": st.sampled_from([2, 9]),
    "voxel_size": st.sampled_from([0.3, 4]),
    "center": st.sampled_from(["auto", 0, 3.3]),
    "tilt": st.sampled_from(["auto", 5]),
    "i0": st.sampled_from([1, 1e4]),
    "saturation": st.sampled_from([0.5, 9000]),
    "beam_hardening": st.sampled_from([(0, 1, 0.1), (0, 1, -3)]),
}


@seeded(400)
@given(scans(), st.fixed_dictionaries({}, optional=OPTIONS))
def test_any_readings_and_options(scan, options):
    readings, angles, settings = scan
    with result_or_remedy():
        assert_usable(prepare(Scan(readings, angles, **settings), ScanOptions(**options)))


@seeded(100)
@given(
    views=st.sampled_from([12, 45]),
    rows=st.sampled_from([1, 2, 6]),
    arc=st.sampled_from([90, 180, 360, -360]),
    factor=st.sampled_from([1, 2]),
    air=st.sampled_from([1, 900, 1e12]),
    given_as=st.sampled_from(["line integrals", "flats", "i0", "margins"]),
    source=st.sampled_from([None, 150]),
    missing=st.sampled_from([0, 0.02]),
)
def test_a_valid_scan_gives_its_line_integrals(views, rows, arc, factor, air, given_as, source, missing):
    angles, rng = np.arange(views) * arc / views, np.random.default_rng(0)
    truth = np.stack([discs.sinogram(discs.THREE_MATERIALS, angles, 56, source_origin=source or np.inf)] * rows, 1)
    readings = truth + 0.001 * rng.standard_normal(truth.shape)
    readings = readings if given_as == "line integrals" else air * np.exp(-readings)
    readings[rng.random(truth.shape) < missing] = np.nan
    scan = Scan(
        readings,
        angles,
        counts=given_as != "line integrals",
        flats=np.full((rows, 56), air) if given_as == "flats" else None,
        source_origin=source,
        source_detector=source,
    )
    prepared = prepare(scan, ScanOptions(bin=factor, i0=air if given_as == "i0" else None))
    assert_usable(prepared)
    expected = truth[:, : max(rows // factor, 1)].reshape(*prepared.line_integrals.shape, factor).mean(axis=-1)
    assert prepared.mask.mean() > 0.95
    assert np.nanmean(np.abs(prepared.line_integrals - expected)) < 0.01 * truth.max()
    assert prepared.operator.center == pytest.approx((56 / factor - 1) / 2, abs=0.5)


ATOMS = st.sampled_from(
    [0, 1, 2, 3, -1, 10**12, 0.5, -2.5, 1e300, math.nan, math.inf, True, "", "auto", "s.npz", "0:1"]
)
WORDS = st.sampled_from(["fan", "cone", "blur", "matrix", "identity", "gibbs", "shared", "paper", "."])
VALUES = ATOMS | WORDS | st.lists(ATOMS, max_size=3) | st.lists(st.lists(ATOMS, max_size=2), max_size=2)
KEYS = st.sampled_from([(section, key) for section, keys in schema.SECTIONS.items() for key in keys])
BASES = [
    {("phantom", "shape"): [8, 8], ("operator", "type"): "parallel", ("operator", "views"): 4},
    {("phantom", "shape"): [8, 8], ("operator", "type"): "blur", ("operator", "sigma"): 1},
    {("data", "file"): "s.npz"},
]


VALID = {
    ("model", "classes"): [1, 3, "auto"],
    ("model", "granularity"): [0, 0.7, "auto"],
    ("model", "noise"): ["shared", "per_measurement"],
    ("model", "neighbourhood"): ["faces", "full"],
    ("model", "noise_std"): [0.1, 2],
    ("priors", "mean_loc"): [-1, 0.5],
    ("priors", "class_shape"): [0.5, 3],
    ("engine", "max_sweeps"): [1, 50],
    ("engine", "refine"): [True, False],
}


def plan(folder, settings):
    scan_files.npz(folder)
    lines = [f"{section}.{key} = {json.dumps(value)}" for (section, key), value in settings.items()]
    (folder / "any.toml").write_text("\n".join(lines).replace("NaN", "nan").replace("Infinity", "inf"))
    runs = read_experiment(folder / "any.toml").runs
    kinds = [run.settings["operator"]["type"] for run in runs if "operator" in run.settings]
    assert runs and all(callable(build_job(run.settings, kinds)) for run in runs)
    return runs


@seeded(1000)
@given(st.sampled_from(BASES), st.dictionaries(KEYS, VALUES, min_size=1, max_size=2))
def test_any_value_in_an_experiment_file(tmp_path_factory, base, changes):
    with result_or_remedy():
        plan(tmp_path_factory.getbasetemp(), base | {("model", "classes"): 2} | changes)


@seeded(60)
@given(st.sampled_from(BASES), st.lists(st.sampled_from(list(VALID)), max_size=3, unique=True))
def test_valid_lists_make_a_run_of_every_combination(tmp_path_factory, base, keys):
    runs = plan(tmp_path_factory.getbasetemp(), base | {("model", "classes"): 2} | {key: VALID[key] for key in keys})
    planned = [tuple(run.settings[section][key] for section, key in keys) for run in runs]
    assert len(planned) == len(set(planned)) and set(planned) == set(itertools.product(*map(VALID.get, keys)))
