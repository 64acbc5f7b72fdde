import json

import numpy as np
import pytest

from gmp_model import GaussMarkovPotts, Identity, InputError
from validation import exact_posterior, rank_study

MODEL = GaussMarkovPotts(Identity((2, 2)), 2, granularity=0.5, class_means=[0, 1], class_stds=0.3, noise_std=0.5)


def test_an_exact_answer_has_uniform_ranks_and_an_overconfident_one_has_not(tmp_path):
    fits = {"exact": exact_posterior, "sure": lambda model, data: exact_posterior(model.replace(noise_std=0.15), data)}
    ranks = rank_study(MODEL, fits, num_simulations=120)
    ranks.save(tmp_path)
    rows = json.loads((tmp_path / "ranks.json").read_text())["figures"]
    chances = {name: [row["p of uniform ranks"] for row in rows if row["fit"] == name] for name in fits}
    assert min(chances["exact"]) > 0.001 > min(chances["sure"])
    assert (tmp_path / "ranks.png").stat().st_size > 0


def test_classes_that_are_alike_are_refused():
    with pytest.raises(InputError, match="prior mean of its own"):
        rank_study(MODEL.replace(class_means=None))


@pytest.mark.study
def test_gibbs_is_calibrated_and_refining_comes_nearer_than_vba():
    rows = rank_study().rows()
    cover = {fit: np.mean([row["90% cover"] for row in rows if row["fit"] == fit]) for fit in ("VBA", "refined")}
    assert min(row["p of uniform ranks"] for row in rows if row["fit"] == "Gibbs") > 0.001
    assert cover["VBA"] < cover["refined"] - 0.1
