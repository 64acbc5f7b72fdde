"""What a study returns: its findings, which can write their files."""

import json
import re
from collections.abc import Iterable
from pathlib import Path

from gmp_model.files import atomic_write
from validation.findings import Findings

_FIGURES, _PAGE = "figures.json", "report.html"


class Outcome(Findings):
    def save(self, folder: str | Path) -> None:
        """Write a netCDF file for each posterior, figures.json and report.html."""
        from validation.report import render  # Matplotlib is slow to load.

        for name, posterior in self.posteriors.items():
            posterior.save(Path(folder) / _result_name(name))
        texts = {_FIGURES: json.dumps(self.figures, indent=1), _PAGE: render(self)}
        for name, text in texts.items():
            with atomic_write(Path(folder) / name) as scratch:
                scratch.write_text(text, encoding="utf-8")


def file_names(fits: Iterable[str]) -> list[str]:
    """What `Outcome.save` writes for posteriors of these names."""
    return [*map(_result_name, fits), _FIGURES, _PAGE]


def _result_name(fit: str) -> str:
    return re.sub(r"\W+", "-", fit.lower()) + ".nc"
