import csv
import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from gmp_cli.experiments import schema
from gmp_cli.experiments.comparison import write_comparison
from gmp_cli.experiments.models import model_options
from gmp_cli.experiments.operators import build_operator
from gmp_cli.experiments.plan import read_experiment
from gmp_cli.reconstruct import reconstruct
from gmp_model import Physics
from gmp_model.scans import ScanOptions, read_scan
from inference import load

EXAMPLES = Path(__file__).parents[2] / "examples" / "experiments"
SMALL = '[phantom]\nshape = [16, 16]\n[operator]\ntype = "parallel"\nviews = 8\n[model]\nclasses = 3\n'
FIGURES = dict.fromkeys(("noise_std", "log_evidence"), -1.0) | dict.fromkeys(("residual_rms", "label_doubt"), 0.1)
FIGURES |= {"seconds": 1.0, "converged": True, "warnings": ()}


def table(folder):
    with (Path(folder) / "comparison.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count"), [("sparse_views", 8), ("deblurring", 4), ("vba_against_gibbs", 2), ("low_dose", 2), ("paper", 4)]
)
def test_simulated_examples(gmp, name, count):
    gmp("run", EXAMPLES / f"{name}.toml", "-o", "out")
    rows = table("out")
    assert len(rows) == len(list(Path("out").glob("*.nc"))) == count
    assert min(float(row["wrong_labels"]) for row in rows) < 0.03
    assert Path("out/comparison.png").exists()


def test_a_measured_example_runs_only_what_is_unfinished(gmp):
    study = Path(shutil.copytree(EXAMPLES, "study")) / "measured_scan.toml"
    assert "skipped" not in gmp("run", study)
    folder = Path("study/measured_scan-results")
    before = table(folder)
    first, second = (folder / f"{row['run']}.nc" for row in before)
    assert load(first).class_means == pytest.approx([0, 0.1, 0.25], abs=0.02)
    assert gmp("run", study).count("skipped") == 2
    assert table(folder) == before

    second.write_bytes(second.read_bytes()[:1000])
    assert gmp("run", study).count("skipped") == 1
    study.write_text(study.read_text().replace("classes = 3", "classes = [3]"))
    assert gmp("run", study).count("skipped") == 2
    np.savetxt("study/angles.csv", np.arange(36) * 5 + 1)
    assert "skipped" not in gmp("run", study)


def test_lists_are_swept_unless_the_setting_is_a_list(tmp_path):
    more = 'class_means = [0, 0.5, 1]\nclass_stds = [[1, 1, 1], [2, 2, 2]]\n[engine]\nname = ["vba", "gibbs"]\n'
    (tmp_path / "e.toml").write_text(f"{SMALL}{more}seed = [1, 2]")
    runs = read_experiment(tmp_path / "e.toml").runs
    engines = [{"name": "vba"}, {"name": "gibbs", "seed": 1}, {"name": "gibbs", "seed": 2}]
    assert [run.settings["engine"] for run in runs] == 2 * engines
    assert all(run.settings["model"]["class_means"] == [0, 0.5, 1] for run in runs)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_toml_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "e.toml").write_text(SMALL)
    clean = read_experiment(tmp_path / "e.toml")
    (tmp_path / "e.toml").write_bytes(f"# 5 µm\n\n{SMALL}".replace("\n", "\r\n").encode(encoding))
    assert read_experiment(tmp_path / "e.toml") == clean


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("classes = 3", "classes = 3\ngranularty = 1", "Did you mean 'granularity'?"),
        ("classes = 3", "num_classes = 3", "Did you mean 'classes'?"),
        ("classes = 3", "classes = 3\nsnr_db = 3", "'snr_db' in [phantom]"),
        ("[model]", "[modle]", "Did you mean [model]?"),
        ("classes = 3", "", "lacks classes"),
        ("classes = 3", "classes = [3, 0]", "at least 1"),
        ("classes = 3", "classes = []", "a whole number"),
        ("classes = 3", "classes = 3\ngranularity = 1,5", "decimal points"),
        ("classes = 3", 'classes = 3\nnoise = "share"', '"per_measurement" or "shared"'),
        ("views = 8", "views = 8\nsigma = 2", "no use for sigma"),
        ("views = 8", "views = 8\narc = 3.14", "radians"),
        ("[16, 16]", "[90000, 90000]", "GB"),
        ("[16, 16]", "[16, 16]\nlevels = [1]", "two levels"),
    ],
)
def test_mistakes_are_refused_before_any_run(gmp, old, new, message):
    Path("e.toml").write_text(SMALL.replace(old, new))
    assert message in gmp("run", "e.toml", fails=True)
    assert not list(Path().rglob("*.nc"))


def test_operators_from_files(tmp_path):
    matrix = np.arange(12.0).reshape(3, 4)
    sparse.save_npz(tmp_path / "m.npz", sparse.csr_array(matrix))
    np.savetxt(tmp_path / "m.csv", matrix, delimiter=";")
    for name in ("m.npz", "m.csv"):
        operator = build_operator({"type": "matrix", "matrix": tmp_path / name}, (2, 2), ["matrix"])
        np.testing.assert_allclose(operator.forward(np.eye(2)), matrix[:, 0] + matrix[:, 3])


def test_text_stays_text_in_the_table(tmp_path):
    write_comparison([{"data.file": '=cmd|"$\\x$",.npy', **FIGURES}], ["data.file"], tmp_path)
    (row,) = table(tmp_path)
    assert (row["data.file"], row["noise_std"]) == ('\'=cmd|"$\\x$",.npy', "-1.0")


def test_swept_lists_of_words_and_matrices_reach_the_table_with_each_runs_warnings(gmp):
    more = 'contact_costs = [[[0, 0, 1], [0, 0, 0], [1, 0, 0]]]\n[engine]\nname = "jmap"\nmax_sweeps = 1\n'
    Path("e.toml").write_text(f"{SMALL}{more}[output]\nfigures = false")
    gmp("run", "e.toml")
    (row,) = table("e-results")
    assert row["model.contact_costs"] == "[[0 0 1] [0 0 0] [1 0 0]]" and "JMAP did not converge" in row["warnings"]
    assert "| warnings |" in gmp("run", "e.toml")
    write_comparison([FIGURES | {"model.physics": ["blur", "air"]}], ["model.physics"], Path())
    assert table(".")[0]["model.physics"] == "[blur air]"


@pytest.mark.parametrize("named", ["scan", "scan/part.xtekct"])
def test_a_scanners_geometry_file_and_its_images_both_make_a_run_new(tmp_path, named):
    (tmp_path / "scan").mkdir()
    (tmp_path / "e.toml").write_text(f'[data]\nfile = "{named}"\n[model]\nclasses = 2')
    names = []
    for name in ("part.xtekct", "part_1.tif", "part.xtekct", "part.ang", "part_1.tif", "notes.log"):
        (tmp_path / "scan" / name).write_text("x" * len(names))
        names.append(read_experiment(tmp_path / "e.toml").runs[0].name)
    assert len(set(names[:5])) == 5 and names[5] == names[4]


def test_python_the_command_and_experiment_files_take_the_same_scan_options():
    def names(function):
        return set(inspect.signature(function).parameters)

    assert set(schema.READING) == names(read_scan) - {"path"}
    assert set(schema.PREPARING) == names(ScanOptions)
    assert names(reconstruct) >= {*schema.READING, *schema.PREPARING}


def test_variants_are_declared_in_a_file(gmp):
    np.save("support.npy", np.arange(16)[:, None] + np.zeros(16) > 5)
    np.save("known.npy", np.where(np.eye(16)[::-1] * (np.arange(16) == 0), 2, -1))
    Path("study.toml").write_text(
        SMALL
        + 'axis_weights = [1, 2]\ncontact_costs = [[0, 0, 5], [0, 0, 0], [5, 0, 0]]\nsupport = "support.npy"\n'
        + 'known_labels = "known.npy"\n[priors]\nmean_locs = [0, 0.5, nan]\n[engine]\nname = ["jmap", "gibbs"]\n'
        + "num_draws = 20\n[output]\nfigures = false\n"
    )
    gmp("run", "study.toml")
    fits = [load(path) for path in Path("study-results").glob("*.nc")]
    assert sorted(fit.engine for fit in fits) == ["Gibbs", "JMAP"]
    for fit in fits:
        assert not fit.labels[:6].any() and fit.labels[15, 0] == 2
        assert fit.model.axis_weights == (1, 2) and fit.model.priors.mean_loc[:2] == (0, 0.5)
        assert fit.model.potentials().pairs[2, 0] == -5


def test_physics_is_switched_on_whole_or_in_parts():
    options = [model_options({"classes": 2, "physics": parts}, {})[1] for parts in ("all", ["blur"], "none")]
    assert [each.get("physics") for each in options] == [Physics(), Physics.only("blur"), None]
    assert schema.alternatives("model", "physics", ["blur", "air"]) is None
    assert schema.alternatives("model", "physics", ["all", "none"]) == ["all", "none"]


def test_choices_are_taken_in_any_letter_case():
    assert schema.in_lower_case("operator", "type", ["PARALLEL", "Fan"]) == ["parallel", "fan"]
    assert schema.in_lower_case("data", "file", "Scan.H5") == "Scan.H5"
