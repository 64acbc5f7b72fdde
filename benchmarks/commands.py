"""Running `gmp reconstruct` on a simulated scan as a process of its own, and watching it."""

import re
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from gmp_model import ConeBeam, ParallelBeam
from gmp_model.phantoms import ellipses

_PHOTONS, HEIGHT, CLASSES = 20_000, 64, 3
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}


def write_scan(path: Path, slices: int, width: int, views: int, is_cone: bool) -> tuple[dict[str, Any], np.ndarray]:
    """A stack of phantoms, unless it is there already. Returns the options that describe it, and a phantom's labels."""
    phantom = ellipses((2 * HEIGHT, 2 * width, 2 * width), class_std=0).coarsened(2)
    volume, angles = phantom.volume, np.arange(views) * (360 if is_cone else 180) / views
    lengths: Any = {"source_origin": 4 * width, "source_detector": 8 * width, "pixel_size": 2} if is_cone else {}
    if not path.exists():
        if is_cone:
            cone = ConeBeam((slices, width, width), angles_deg=angles, num_rows=slices, num_columns=width, **lengths)
            clean = np.asarray(cone.forward(np.resize(volume, cone.shape)))
        else:
            clean = np.asarray(ParallelBeam(volume.shape, angles_deg=angles, num_columns=width).forward(volume))
        rng, scratch = np.random.default_rng(0), path.with_suffix(".partial")
        counts = np.lib.format.open_memmap(scratch, "w+", np.uint16, (views, slices, width))
        for view, integrals in enumerate(clean):
            counts[view] = rng.poisson(_PHOTONS * np.exp(-4 / width * np.resize(integrals, (slices, width))))
        counts.flush()
        scratch.rename(path)
    return {"i0": _PHOTONS, "angle_range": (angles[0], angles[-1]), **lengths}, phantom.labels


def as_flags(options: dict[str, Any]) -> list[Any]:
    """For the command, from the options of `write_scan`."""
    named = ([f"--{name.replace('_', '-')}", *np.atleast_1d(value)] for name, value in options.items())
    return ["--counts", "--classes", CLASSES, *(word for words in named for word in words)]


class Command:
    """It starts at once. `lines` are what it prints, each with the seconds until then."""

    def __init__(self, *arguments: object, before: Sequence[str] = ()) -> None:
        """`before` is a program that starts it, such as taskset."""
        words = [*before, sys.executable, "-m", "gmp_cli", "reconstruct", *map(str, arguments)]
        self.began, self.process = time.perf_counter(), subprocess.Popen(words, stdout=subprocess.PIPE, text=True)
        self.lines: list[tuple[float, str]] = []
        self.seconds = self.cpu_seconds = self.peak_gb = 0.0
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._listen, self._watch)]
        for thread in self._threads:
            thread.start()

    def finished(self) -> "Command":
        for thread in self._threads:
            thread.join()
        if self.process.returncode:
            sys.exit(f"The command ended with status {self.process.returncode}.")
        return self

    def waiting(self) -> str:
        """When the preview came, and how well the finished run knew its time after the first tenth."""
        previews = [at for at, line in self.lines if "Wrote a preview" in line]
        preview = f"after {previews[0]:.0f} s, or {previews[0] / self.seconds:.1%}" if previews else "not at all"
        ratios = [
            f"{int(told[1]) * _SECONDS[told[2]] / (self.seconds - at):.2f} at {at / self.seconds:.0%}"
            for at, line in self.lines
            if (told := re.search(r"about (\d+) (\w+) are left", line)) and at > self.seconds / 10
        ]
        return f"The preview came {preview}. The time left, as told over as it was: {', '.join(ratios)}."

    def _listen(self) -> None:
        for line in self.process.stdout or ():
            self.lines.append((time.perf_counter() - self.began, line.rstrip()))
            print(f"{self.lines[-1][0]:7.0f} s  {line}", end="", file=sys.stderr, flush=True)

    def _watch(self) -> None:
        while self.process.poll() is None:
            with suppress(OSError, psutil.Error):
                # Linux's own count, since that of getrusage includes the parent's.
                found = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())
                self.peak_gb = max([self.peak_gb, *(int(each) * 1024 / 1e9 for each in found)])
                self.cpu_seconds = sum(psutil.Process(self.process.pid).cpu_times()[:2])
            time.sleep(0.1)
            self.seconds = time.perf_counter() - self.began
