"""What a study returns: its findings, which can write their files."""

import json
import re
from pathlib import Path

from gmp_model.files import atomic_write
from validation.findings import Findings


class Outcome(Findings):
    def save(self, folder: str | Path) -> None:
        """Write a netCDF file for each posterior, figures.json and report.html."""
        from validation.report import render  # Matplotlib is slow to load.

        for name, posterior in self.posteriors.items():
            stem = re.sub(r"\W+", "-", name.lower())
            posterior.save(Path(folder) / f"{stem}.nc")
        texts = {"figures.json": json.dumps(self.figures, indent=1), "report.html": render(self)}
        for name, text in texts.items():
            with atomic_write(Path(folder) / name) as scratch:
                scratch.write_text(text, encoding="utf-8")
