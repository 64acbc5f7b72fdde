"""The code in the docs and the examples runs as it stands, and the reference is whole.

`make docs` runs the tutorials and checks the links. `make test-install` runs the README.
"""

import inspect
import json
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

from tests.test_surface import surface

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").rglob("*.md"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_blocks_run(page):
    names = {"__name__": __name__}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    assert len(names) > 2


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: ([\w.]+)", (ROOT / "docs/reference/api.rst").read_text(), re.MULTILINE)
    public = {name for name in surface() if not name.startswith("gmp ")}
    # Methods come with their classes, and `inference.vba.VBA` is `inference.VBA`.
    assert {name for name in public if not {name, name.rpartition(".")[0]} & set(listed)} == {"inference.vba.VBA"}


def documented_callables():
    """Each function, constructor and method whose signature the reference shows."""
    text = (ROOT / "docs/reference/api.rst").read_text()
    for name, is_bare, options in re.findall(r"^\.\. auto\w+:: ([\w.]+)(\(\))?\n((?:   :.*\n)*)", text, re.MULTILINE):
        item = pkgutil.resolve_name(name)
        if not is_bare and name not in ("gmp_model.InputError", "gmp_model.ResultWarning"):
            yield name, item
        if listed := re.search(r":members:(.*)", options):
            every = dir(item) if ":inherited-members:" in options else vars(item)
            for member in re.findall(r"\w+", listed[1]) or [each for each in every if each[0] != "_"]:
                if inspect.isroutine(method := getattr(item, member, None)) and callable(method):
                    yield f"{name}.{member}", method


def test_the_reference_explains_every_argument():
    """In backticks, or at the head of an entry under Args or Attributes."""
    found, unexplained = dict(documented_callables()), {}
    assert {"gmp_model.ConeBeam", "inference.VBA.fit", "inference.Posterior.interval"} <= found.keys()
    for name, item in found.items():
        text = inspect.getdoc(item) or ""
        named = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`]+`|^    [\w, ]+:", text, re.MULTILINE))))
        if missing := [each for each in inspect.signature(item).parameters if each not in {"self", *named}]:
            unexplained[name] = missing
    assert not unexplained


@pytest.mark.parametrize("path", sorted((ROOT / "docs/tutorials").glob("*.ipynb")), ids=lambda path: path.stem)
def test_tutorials_are_kept_without_outputs(path):
    assert not any(cell.get("outputs") for cell in json.loads(path.read_text())["cells"])


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_examples_run(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed.lower().split()
