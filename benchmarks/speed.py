"""Speed and memory, as ratios against peers on the same data in the same run."""

import math
import platform
import socket
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import isolated, scenes
from benchmarks.tools import chosen_tools, references, require
from gmp_model.phantoms import ellipses
from inference.runtime.memory import estimate_bytes

Rows = Iterator[dict[str, Any]]
_VIEWS = 64
# What most laptops have.
_AVX2_ALONE = "import os; os.environ |= {'NUMBA_CPU_NAME': 'haswell', 'NUMBA_CPU_FEATURES': '+avx,+avx2,+fma'}"


def projectors(_: Path) -> Rows:
    settings = [("parallel", "mbirjax", 128, 64), ("cone", "mbirjax", 128, 64)]
    for geometry, peer, *scan in [
        *settings,
        ("parallel 2D", "astra", 512, 180),
        ("fan 2D", "astra", 512, 180),
    ]:
        require(peer)
        ours, theirs = (isolated.run_tool("throughput", tool, geometry, *scan) for tool in ("gmp", peer))
        is_x86 = platform.machine() in ("x86_64", "AMD64")
        narrow = is_x86 and isolated.finish(isolated.start("throughput", "gmp", geometry, *scan, first=_AVX2_ALONE))
        row: dict[str, Any] = {"geometry": geometry, "peer": peer}
        for way in ("forward", "back"):
            row |= {
                way: f"{ours[way]:.2f} / {theirs[way]:.3f}",
                f"{way} ratio": f"{ours[way] / theirs[way]:.1f}",
                f"{way}, AVX2 alone": f"{narrow[way] / theirs[way]:.1f}" if narrow else None,
            }
        yield row


def fits(data: Path, geometry: str, tools: Collection[str] = ()) -> Rows:
    """Within one process, on the rock if it is there. Ratios are as in `processes`."""
    operator, warm = scenes.geometry(geometry, 128, _VIEWS), {}
    with _objects(data, geometry) as folder:
        path = max(Path(folder).glob("*.npz"))
        for tool in chosen_tools(operator, tools):
            own = isolated.run_tool("whole_fits", tool, geometry, str(path), 3 if tool == "quick" else 1)
            warm[tool] = own["warm"]
            peers = [warm[peer] for peer in references(operator) if peer in warm]
            yield {
                "beam": geometry,
                "object": str(np.load(path)["name"]),
                "tool": tool,
                "first (s)": f"{own['first']:.1f}",
                "warm (s)": f"{own['warm']:.1f}",
                "of peer": f"{own['warm'] / min(peers):.2f}" if peers else None,
                "RMSE": f"{own['rmse']:.4f}",
                "edge intervals hold": own["held"],
                "peak (GB)": f"{own['peak_gb']:.1f}",
            }


def refining(data: Path) -> Rows:
    for geometry in ("parallel", "cone"):
        with _objects(data, geometry) as folder:
            result = isolated.finish(isolated.start("refinements", geometry, folder))
        for name, own in result["objects"].items():
            yield {
                "beam": geometry,
                "object": name,
                "fit / refine (s)": "{:.1f} / {:.1f}".format(*own["seconds"]),
                "ratio": f"{own['seconds'][1] / own['seconds'][0]:.1f}",
                "RMSE before / after": "{:.4f} / {:.4f}".format(*own["rmse"]),
            }


def growth(_: Path) -> Rows:
    return (_one_fit(geometry, size) for geometry in ("parallel", "cone") for size in (64, 128, 256))


def largest(_: Path) -> Rows:
    yield _one_fit("parallel", 512)


def slabs(_: Path) -> Rows:
    """Two sweeps at 192^3, by one process and by two on this machine's loopback."""
    for geometry in ("parallel", "cone"):
        with _scan(geometry, 192) as job:
            for count in (1, 2):
                with socket.create_server(("127.0.0.1", 0)) as probe:
                    address = f"127.0.0.1:{probe.getsockname()[1]}"
                join = "import jax; jax.distributed.initialize({0!r}, {1}, {2}, coordinator_bind_address={0!r}, "
                join += "cluster_detection_method='deactivate')"
                running = [isolated.start("in_slabs", *job, first=join.format(address, count, n)) for n in range(count)]
                results = [isolated.finish(process) for process in running]
                peak = max(result["peak_gb"] for result in results)
                energy = results[0]["free_energy"]
                yield {
                    "beam": geometry,
                    "processes": count,
                    "peak each (GB)": f"{peak:.2f}",
                    "free energy": f"{energy:.0f}",
                }


def _one_fit(geometry: str, size: int) -> dict[str, Any]:
    with _scan(geometry, size) as job:
        result = isolated.finish(isolated.start("sweeps", *job))
    operator = scenes.geometry(geometry, size, _VIEWS)
    return {
        "beam": geometry,
        "size": f"{size}^3",
        "first fit (s)": round(result["seconds"]),
        "sweeps": result["sweeps"],
        "sweep (s)": f"{result['sweep']:.2f}",
        "ns a voxel-view": f"{1e9 * result['sweep'] / math.prod(operator.shape) / _VIEWS:.1f}",
        "peak / budget (GB)": f"{result['peak_gb']:.2f} / {estimate_bytes(operator, 3) / 1e9:.2f}",
        "class means": " ".join(f"{mean:.2f}" for mean in result["means"]),
    }


@contextmanager
def _objects(data: Path, geometry: str) -> Iterator[str]:
    """A folder with the data and the truth of each object."""
    operator = scenes.geometry(geometry, 128, _VIEWS)
    with tempfile.TemporaryDirectory() as folder:
        for index, (name, (fine, factor)) in enumerate(scenes.objects(data).items()):
            arrays = {"data": scenes.measure(operator, fine.volume), "truth": fine.coarsened(factor).volume}
            np.savez(
                Path(folder) / f"{index}.npz", name=name, classes=fine.labels.max() + 1, finer=factor > 1, **arrays
            )
        yield folder


@contextmanager
def _scan(geometry: str, size: int) -> Iterator[tuple[str, int, int, str]]:
    """The arguments of a job, with the phantom's data in a file."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "data.npy")
        np.save(path, scenes.measure(scenes.geometry(geometry, size, _VIEWS), ellipses((size,) * 3).volume))
        yield geometry, size, _VIEWS, path
