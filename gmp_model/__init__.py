"""What is assumed: the Gauss-Markov-Potts model, its priors and the operators that measure a volume."""

from gmp_model.errors import InputError, ResultWarning
from gmp_model.model import GaussMarkovPotts
from gmp_model.operators import (
    Channels,
    ConeBeam,
    Convolution,
    FanBeam,
    Fourier,
    Identity,
    LinearOperator,
    MatrixOperator,
    ParallelBeam,
    Projector,
    VectorBeam,
    check_operator,
)
from gmp_model.physics import Physics
from gmp_model.priors import Priors
from gmp_model.terms import ClassMap, ContactCosts, Potentials, Term

__all__ = [
    "Channels",
    "ClassMap",
    "ConeBeam",
    "ContactCosts",
    "Convolution",
    "FanBeam",
    "Fourier",
    "GaussMarkovPotts",
    "Identity",
    "InputError",
    "LinearOperator",
    "MatrixOperator",
    "ParallelBeam",
    "Physics",
    "Potentials",
    "Priors",
    "Projector",
    "ResultWarning",
    "Term",
    "VectorBeam",
    "check_operator",
]
