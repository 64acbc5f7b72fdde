"""Input that is out of all proportion gets a quick refusal."""

import numpy as np
import pytest
from PIL import Image

from gmp_cli.experiments.plan import read_experiment
from gmp_model import InputError


@pytest.mark.parametrize("depth", [300, 5000])
@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ("{a = ", "}")])
def test_an_experiment_file_with_nested_brackets_is_refused(tmp_path, depth, opening, closing):
    (tmp_path / "e.toml").write_text(f"[model]\nclasses = {opening * depth}3{closing * depth}\n")
    with pytest.raises(InputError, match="too deeply"):
        read_experiment(tmp_path / "e.toml")


def test_an_experiment_notices_changed_pictures_but_not_its_own_figures(tmp_path):
    def name_after_writing(picture, side=4):
        Image.fromarray(np.zeros((side, side), np.uint8)).save(tmp_path / picture)
        return read_experiment(tmp_path / "e.toml").runs[0].name

    (tmp_path / "e.toml").write_text('[data]\nfile = "."\n[model]\nclasses = 2\n')
    first = [name_after_writing(f"v{at}.png") for at in range(5)][-1]
    (tmp_path / "run.nc").touch()
    assert name_after_writing("run.png") == name_after_writing("comparison.png") == first
    assert name_after_writing("v2.png", side=40) != first
