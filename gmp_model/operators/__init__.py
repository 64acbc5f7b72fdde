"""Linear operators from a volume to its measurements."""

from gmp_model.operators.base import LinearOperator
from gmp_model.operators.channels import Channels
from gmp_model.operators.contract import check_operator
from gmp_model.operators.convolution import Convolution
from gmp_model.operators.ct.cone import ConeBeam
from gmp_model.operators.ct.fan import FanBeam
from gmp_model.operators.ct.parallel import ParallelBeam
from gmp_model.operators.ct.projector import Projector
from gmp_model.operators.ct.vector import VectorBeam
from gmp_model.operators.fourier import Fourier
from gmp_model.operators.identity import Identity
from gmp_model.operators.matrix import MatrixOperator

__all__ = [
    "Channels",
    "ConeBeam",
    "Convolution",
    "FanBeam",
    "Fourier",
    "Identity",
    "LinearOperator",
    "MatrixOperator",
    "ParallelBeam",
    "Projector",
    "VectorBeam",
    "check_operator",
]
