"""The kinds of blur. `parse` turns whatever a user passes as `psf` into a source, once."""

from tvrestore.kernels.arguments import resolve
from tvrestore.restoring.blurs.estimated import Estimator
from tvrestore.restoring.blurs.field import GivenField
from tvrestore.restoring.blurs.kernel import GivenKernel
from tvrestore.restoring.blurs.operator import GivenOperator
from tvrestore.restoring.blurs.optical import Optical
from tvrestore.restoring.blurs.points import FromPoints
from tvrestore.restoring.blurs.protocols import Blur, Instrument, Source, Trust

__all__ = ["Blur", "Instrument", "Source", "Trust", "parse"]

# Asked in turn. The last takes whatever is left, and says what is wrong with it.
SOURCES: tuple[type[Source], ...] = (
    Optical,
    FromPoints,
    Estimator,
    GivenField,
    GivenOperator,
    GivenKernel,
)


def parse(psf: object) -> Source:
    psf = resolve(psf)
    return next(source for kind in SOURCES if (source := kind.parse(psf)) is not None)
