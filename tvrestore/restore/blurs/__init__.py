"""The kinds of blur. `parse` turns whatever a user passes as `psf` into a source, once."""

from tvrestore.psf.arguments import resolve
from tvrestore.restore.blurs.estimated import Estimator
from tvrestore.restore.blurs.field import GivenField
from tvrestore.restore.blurs.kernel import GivenKernel
from tvrestore.restore.blurs.operator import GivenOperator
from tvrestore.restore.blurs.optical import Optical
from tvrestore.restore.blurs.points import FromPoints
from tvrestore.restore.blurs.protocols import Blur, Instrument, PsfError, Source

__all__ = ["Blur", "Instrument", "PsfError", "Source", "parse"]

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
