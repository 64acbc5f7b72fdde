"""Text in a CSV file, which a spreadsheet must not run as a formula."""

import re
from typing import Any

# Where a cell may start: a spreadsheet that splits at semicolons or tabs heeds no quotes in the middle of a line.
# Some take the full-width signs for the plain ones.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-=+@\uff0d\uff1d\uff0b\uff20])|^(?=[\t\r\n])")


def as_text(value: Any) -> Any:
    """Text that could start a formula gets the apostrophe that keeps it text. A number stays as it is."""
    return _FORMULA.sub("'", value) if isinstance(value, str) else value
