import json
import re
from functools import partial

import numpy as np
import pytest

from gmp_cli.main import main
from gmp_cli.validate import _STUDY_HELP
from gmp_model import GaussMarkovPotts, Identity
from inference import VBA, load
from validation import Study, cases, compare, exact_posterior, run_study, studies
from validation.uncoupled import fit_uncoupled

SMALL = Study("Is <b> text?", partial(cases.denoising, 48), num_draws=1000)


def gmp(capsys, *arguments):
    with pytest.raises(SystemExit) as ending:
        main(["validate", *map(str, arguments)])
    return ending.value.code, *capsys.readouterr()


def test_the_command_writes_posteriors_figures_and_a_report(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(studies.STUDIES, "small", SMALL)
    status, printed, _ = gmp(capsys, "small", "-o", tmp_path)
    folder = tmp_path / "small"
    found = compare(load(folder / "vba.nc"), load(folder / "gibbs-reference.nc"))
    assert status == 0 and f"{found.rest.sd_ratio:.2f}" in printed

    figures = json.loads((folder / "figures.json").read_text(), parse_constant=pytest.fail)
    assert figures["fits"]["VBA"]["against_reference"]["rest"]["sd_ratio"] == pytest.approx(found.rest.sd_ratio)
    page = (folder / "report.html").read_text()
    assert "Is &lt;b&gt; text?" in page and "The means agree" in page
    assert page.count("<img") == 5
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))


def test_short_chains_give_no_verdict(tmp_path):
    outcome = run_study(SMALL, tmp_path, num_draws=6)
    assert outcome.rows()[0]["sd ratio"] is None
    assert "No verdict" in (tmp_path / "report.html").read_text()


def test_mistakes_get_one_message(tmp_path, capsys):
    status, _, message = gmp(capsys, "sparse", "-o", tmp_path)
    assert status == 1 and "Did you mean sparse-view?" in message
    (tmp_path / "file").touch()
    status, _, message = gmp(capsys, "-o", tmp_path / "file")
    assert status == 1 and "Cannot write" in message


def test_the_help_names_every_study():
    assert {*studies.STUDIES, *studies.SETS} <= set(re.findall(r"[\w-]+", _STUDY_HELP))


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_finer_grid_gives_nearly_the_same_scan(ndim):
    case = cases.ct("C", 24, ndim=ndim, oversample=2, snr_db=60)
    projected = np.asarray(case.model.operator.forward(case.truth.volume))
    assert 0.002 < np.linalg.norm(case.data - projected) / np.linalg.norm(projected) < 0.1


def test_uncoupling_loses_free_energy_steadily():
    model, data, *_ = cases.denoising(48)
    energies = fit_uncoupled(model, data, start=data).free_energy
    assert np.diff(energies).min() > -1e-2
    assert energies[-1] < VBA(model).fit(data).free_energy[-1]


def test_uncoupling_loses_nothing_with_one_class():
    model = GaussMarkovPotts(Identity((3, 3)), 1, class_means=[1], class_stds=0.3, noise_std=0.4)
    data = model.simulate(0).data
    fit, exact = fit_uncoupled(model, data), exact_posterior(model, data)
    np.testing.assert_allclose([fit.mean, fit.std], [exact.mean, exact.std], atol=1e-4)
    assert fit.free_energy[-1] - exact.attrs["log_partition"] == pytest.approx(exact.attrs["log_evidence"], abs=1e-3)


@pytest.mark.study
def test_every_studys_reference_converges(tmp_path):
    assert all(outcome.reference.converged for outcome in studies.run_set("all", tmp_path))
