"""Printing a page to PDF, with a browser that the user has."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from gmp_cli.own_files import printed_mark
from gmp_model import InputError
from gmp_model.files import atomic_write

_BROWSERS = (
    *("chromium", "chromium-browser", "google-chrome", "chrome", "microsoft-edge", "msedge"),
    "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
    r"C:\Program Files (x86)\Microsoft\Edge\Application\msedge.exe",
)
_FLAGS = (
    *("--headless", "--disable-gpu", "--no-first-run", "--no-pdf-header-footer", "--window-size=1100,900"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"),
    # The page's own clock, which stands still while its script is at work.
    "--virtual-time-budget=10000",
)
_MOST_SECONDS = 600
_BY_HAND = "leave out --pdf and print the page from any browser"


def find_browser() -> str:
    named = os.environ.get("GMP_BROWSER")
    if found := next(filter(None, map(shutil.which, [named] if named else _BROWSERS)), None):
        return found
    lacking = f"GMP_BROWSER names {named!r}, which is no program" if named else "none was found"
    raise InputError(f"--pdf needs Chromium, Chrome or Edge, but {lacking}. Set GMP_BROWSER to one, or {_BY_HAND}.")


def print_page(page: Path, path: Path) -> Path:
    browser = find_browser()
    # Chromium does not start as root with its sandbox.
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        # A browser goes by the suffix, and the user's page may have any.
        copy, printed = Path(shutil.copy(page, Path(folder, "page.html"))), Path(folder, "page.pdf")
        places = [f"--user-data-dir={Path(folder, 'profile')}", f"--print-to-pdf={printed}", copy.as_uri()]
        try:
            ended = subprocess.run([browser, *_FLAGS, *as_root, *places], capture_output=True, timeout=_MOST_SECONDS)
            cause = ended.stderr.decode(errors="replace").strip().rpartition("\n")[2] or f"status {ended.returncode}"
        except subprocess.TimeoutExpired:
            cause = f"it took over {_MOST_SECONDS} seconds"
        content = printed.read_bytes().rstrip() if printed.is_file() else b""
    if not content.endswith(b"%%EOF"):
        raise InputError(f"{browser} did not print {page} ({cause}). Set GMP_BROWSER to another, or {_BY_HAND}.")
    with atomic_write(path) as scratch:
        scratch.write_bytes(content + printed_mark())
    return path
