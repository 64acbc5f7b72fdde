"""From a real scan to a Posterior: `plan.py` decides what to run, and `runner.py` runs it."""

from inference.scan_fit.export import export_tiffs
from inference.scan_fit.fitting import fit_scan, fit_scan_in_slabs
from inference.scan_fit.solver import Solver

__all__ = ["Solver", "export_tiffs", "fit_scan", "fit_scan_in_slabs"]
