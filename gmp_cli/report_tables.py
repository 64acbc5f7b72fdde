"""The rows of a report's tables of features and indications."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gmp_cli.report_findings import measured_text, probability_text
from inference import Posterior
from inference.results.class_names import class_names
from inference.results.grid import voxel_spacing
from inference.results.indications import indications_of
from inference.results.measuring.draws import air_of
from inference.results.measuring.features import feature_voxels
from inference.results.rounding import significant

# A browser sorts and prints this many without a wait.
MOST_ROWS = 1000


class Cell(NamedTuple):
    value: float
    """What it is sorted by."""
    text: str
    interval: str = ""


class Row(NamedTuple):
    number: int
    cells: dict[str, Cell]
    """By the heading of the column."""
    data: dict[str, Any]
    """For the page's script."""


def feature_rows(posterior: Posterior, table: pd.DataFrame, shown: list[range]) -> tuple[list[Row], np.ndarray]:
    """With a map of the voxels that are `shown`, which holds each row's number plus one."""
    names, unit, rows = class_names(posterior), voxel_spacing(posterior)[1], []
    numbers = np.zeros(tuple(map(len, shown)), "<i2")
    starts, steps = np.array([[each.start, each.step] for each in shown]).T
    for number, (_, row) in enumerate(table.head(MOST_ROWS).iterrows()):
        material, centre = int(row["material"]), _centre(row)
        voxels = np.transpose(feature_voxels(posterior, row))
        places, skipped = np.divmod(voxels - starts, steps)
        is_shown = np.all((skipped == 0) & (places >= 0) & (places < numbers.shape), axis=1)
        numbers[*places[is_shown].T] = number + 1
        diameter = _measured(row, "diameter")
        cells = {
            "Class": Cell(material, names[material]),
            f"Diameter ({unit})": diameter._replace(
                text=diameter.text + ", cut by the grid" * bool(row["cut_by_grid"])
            ),
            volume_heading(posterior): _measured(row, "volume"),
            "Probability that it is real": Cell(row["probability"], probability_text(row["probability"])),
            f"Length ({unit})": _plain(row["length"]),
            "Sphericity": _plain(row["sphericity"], 2),
            f"Depth ({unit})": _plain(row["depth"]),
            f"Gap ({unit})": _plain(row["gap"]),
        } | _place(row)
        kind = "a pore" if material == air_of(posterior) else f"an inclusion of {names[material]}"
        sentence = (
            f"Feature {number} is {kind}, {diameter.text} {unit} across"
            f"{diameter.interval and f' ({diameter.interval})'}. "
            f"The probability that it is real is {probability_text(row['probability'])}."
        )
        data = {name: f"{row[name]:.6g}" for name in ("material", "diameter", "length", "probability")}
        if is_shown.any():
            centre, data["is-outlined"] = _fullest(posterior, material, voxels[is_shown], centre), ""
        rows.append(Row(number, cells, data | {"voxel": ",".join(map(str, centre)), "sentence": sentence}))
    return rows, numbers


def indication_rows(posterior: Posterior) -> list[Row]:
    """Those that the fit recorded. Searching anew would take as long as all the rest of the page."""
    if "indications" not in posterior.attrs:
        return []
    (spacing, unit), rows = voxel_spacing(posterior), []
    for number, (found, (_, row)) in enumerate(
        zip(indications_of(posterior), posterior.indications().iterrows(), strict=True)
    ):
        diameter = 2 * found.radius * math.prod(spacing) ** (1 / len(spacing))
        cells = {
            f"Diameter ({unit})": _plain(diameter, 2),
            "Level": _plain(found.level),
            "Level that the classes give": _plain(found.expected),
            "Score (sds)": _plain(found.score, 2),
            "Probability that it is not noise": Cell(found.probability, probability_text(found.probability)),
        }
        sentence = (
            f"Indication {number} is about {significant(diameter, 2)} {unit} across. Its level is "
            f"{significant(found.level)} where the classes give {significant(found.expected)}. "
            "The fit leaves most of that out, so look at the back-projection."
        )
        data = {"diameter": diameter, "length": diameter, "probability": found.probability, "sentence": sentence}
        rows.append(Row(number, cells | _place(row), data | {"voxel": ",".join(map(str, _centre(row)))}))
    return rows[:MOST_ROWS]


def volume_heading(posterior: Posterior) -> str:
    name, power = [("Extent", ""), ("Area", "²"), ("Volume", "³")][len(posterior.shape) - 1]
    return f"{name} ({voxel_spacing(posterior)[1]}{power})"


def _centre(row: pd.Series) -> list[int]:
    return [int(row[name]) for name in ("slice", "row", "column") if name in row]


def _place(row: pd.Series) -> dict[str, Cell]:
    heading = f"Centre ({', '.join(name for name in ('slice', 'row', 'column') if name in row)})"
    return {heading: Cell(_centre(row)[0], ", ".join(map(str, _centre(row))))}


def _fullest(posterior: Posterior, material: int, voxels: np.ndarray, centre: list[int]) -> list[int]:
    """Of the voxels that a feature fills most, the nearest to its centre. The centre of a bent one lies outside it."""
    first, last = voxels.min(axis=0), voxels.max(axis=0)
    box: Any = (*map(slice, first, last + 1), material)
    shares = posterior.shares[box][*(voxels - first).T]
    fullest = voxels[shares >= shares.max() - 0.02]
    return fullest[np.linalg.norm(fullest - centre, axis=1).argmin()].tolist()


def _measured(row: pd.Series, name: str) -> Cell:
    return Cell(row[name], *measured_text(row[name], row[f"{name}_lower"], row[f"{name}_upper"]))


def _plain(value: float, digits: int = 3) -> Cell:
    return Cell(value, significant(value, digits) if math.isfinite(value) else "none")
