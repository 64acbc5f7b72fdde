"""A study as one HTML page that needs no other file."""

from inference.results.pages import template
from validation import pictures
from validation.comparison import DOUBTFUL_BELOW
from validation.findings import Findings
from validation.tables import cell


def render(outcome: Findings) -> str:
    return template("validation", "report.html", cell=cell).render(
        outcome=outcome,
        pictures=pictures,
        headlines=[{key: value for key, value in row.items() if key != "study"} for row in outcome.rows()],
        doubtful_below=DOUBTFUL_BELOW,
    )
