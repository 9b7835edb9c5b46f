"""Which preconditioner serves which kind of correlation."""

from ...families.mixing import DenseMixing, FactorMixing, Mixing
from .copula import CopulaPreconditioner
from .dense import DensePreconditioner
from .factor import FactorPreconditioner

PRECONDITIONERS: dict[type[Mixing], type[CopulaPreconditioner]] = {
    Mixing: CopulaPreconditioner,
    FactorMixing: FactorPreconditioner,
    DenseMixing: DensePreconditioner,
}
