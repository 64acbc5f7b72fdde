"""From the files that scanners write to line integrals and the operator that measured them."""

from gmp_model.scans.options import ScanOptions
from gmp_model.scans.preparation import PreparedScan, prepare
from gmp_model.scans.reading import read_scan
from gmp_model.scans.scan import Scan

__all__ = ["PreparedScan", "Scan", "ScanOptions", "prepare", "read_scan"]
