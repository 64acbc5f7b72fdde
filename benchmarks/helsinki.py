"""Score the discs of the Helsinki Tomography Challenge 2022 (doi:10.5281/zenodo.8041800).

    python benchmarks/helsinki.py FOLDER [full] [sparse] [limited] [--size 512] [--quick] [-o RESULTS]

FOLDER holds the challenge's .mat files. Each disc is fitted as by

    gmp reconstruct DISC.mat --classes 2 --size 512 --voxel-size 0.148322 --beam-hardening auto

with `--views 0:720:24` for the sparse set. A smaller size covers the same field from a binned detector.
The score is the Matthews correlation with the challenge's own segmentation, at its 512 x 512 pixels.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import scipy.io
from skimage.transform import resize

from gmp_model import Physics
from gmp_model.scans import ScanOptions, read_scan
from inference import Posterior
from inference.scan_fit import fit_scan

TRUTH_SIZE, TRUTH_PIXEL_MM = 512, 0.148322
SETS = {
    "full": ("htc2022_t?_full.mat", None),
    "sparse": ("htc2022_t?_full.mat", "0:720:24"),
    "limited": ("htc2022_0??_limited.mat", None),
}


def fit_disc(path: Path, views: str | None = None, size: int = TRUTH_SIZE, quick: bool = False) -> Posterior:
    coarseness = TRUTH_SIZE / size
    options = ScanOptions(
        size=size, voxel_size=TRUTH_PIXEL_MM * coarseness, bin=max(1, int(coarseness)), beam_hardening="auto"
    )
    return fit_scan(read_scan(path, views=views), 2, options, physics=None if quick else Physics())


def score(posterior: Posterior, path: Path) -> float:
    """The Matthews correlation of two binary images is their Pearson correlation."""
    truth = _truth(path)
    acrylic = resize(posterior.label_probabilities[..., 1], truth.shape, order=1) > 0.5
    return float(np.corrcoef(acrylic.ravel(), truth.ravel())[0, 1])


def wrong_labels(posterior: Posterior, path: Path) -> int:
    return int(np.sum(posterior.labels != (resize(_truth(path) * 1.0, posterior.labels.shape) > 0.5)))


def _truth(path: Path) -> np.ndarray:
    return scipy.io.loadmat(path.with_name(f"{path.stem.removesuffix('_limited')}_recon_fbp_seg.mat"))[
        "reconFullFbpSeg"
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="*", help=f"any of {', '.join(SETS)}; all by default")
    parser.add_argument("--size", type=int, default=TRUTH_SIZE)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("-o", "--output", type=Path, help="a folder for the figures")
    arguments = parser.parse_args()
    for name in arguments.sets or SETS:
        if name not in SETS or not (paths := sorted(arguments.folder.glob(SETS[name][0]))):
            parser.error(f"{arguments.folder} holds no discs of a set {name!r}")
        scores = []
        for path in paths:
            started = time.perf_counter()
            posterior = fit_disc(path, SETS[name][1], arguments.size, arguments.quick)
            scores.append(score(posterior, path))
            print(
                f"{name:8}{path.stem:22}MCC {scores[-1]:.4f} {time.perf_counter() - started:5.0f} s"
                f"  wrong labels: {wrong_labels(posterior, path)}, and {posterior.label_doubt.sum():.0f} expected",
                flush=True,
            )
            if arguments.output:
                arguments.output.mkdir(parents=True, exist_ok=True)
                posterior.plot().savefig(arguments.output / f"{name}-{path.stem}.png")
        print(f"{name:8}{'mean':22}MCC {np.mean(scores):.4f}", flush=True)


if __name__ == "__main__":
    main()
