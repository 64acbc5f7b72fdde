"""Importing ArviZ wherever a fit may run."""

import importlib
import os
import tempfile
from types import ModuleType


def import_arviz() -> ModuleType:
    """ArviZ 0.23 stamps the user's cache once a day. That fails in a read-only home, or as another process does it."""
    try:
        return importlib.import_module("arviz")
    except OSError:
        usual = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            return importlib.import_module("arviz")
        finally:
            del os.environ["XDG_CACHE_HOME"]
            os.environ.update({} if usual is None else {"XDG_CACHE_HOME": usual})
