"""The kinds of image, and the defaults of each. The survey names an image's kind once."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Profile:
    name: str
    has_tone_curve: bool = False  # The blur may have happened before one, so estimate it.
    # A picture's dark parts may look flat by chance, so it needs more proof of a background, and
    # more of it must be sky before its bright points count as stars.
    needs_clear_background: bool = False
    least_sky_for_stars: float = 0.3
    # These apply under an estimated blur, whose errors the eye would see.
    guards_highlights: bool = False
    colour_follows_luma: bool = False
    is_checked: bool = False  # against the data, place by place
    has_texture: bool = False  # which a second stage gives back
    may_be_quick: bool = False  # A large image may take the schedule "quick".
    counts_photons: bool = False  # so that its noise is shot noise plus read noise
    has_points: bool = False  # which are restored apart from the extended light
    without_psf: str = ""  # what to tell the user if a file of this kind gives no way to its PSF
    advice: str = ""  # and what would give one


# 8 bits, floats in [0, 1] that are not mostly sky, or RGB integers: values that are for the eye.
PHOTOGRAPH = Profile(
    "photograph",
    has_tone_curve=True,
    needs_clear_background=True,
    least_sky_for_stars=0.6,
    guards_highlights=True,
    colour_follows_luma=True,
    is_checked=True,
    has_texture=True,
    may_be_quick=True,
)
# Measurements are solved in full and left unguarded, whatever they are of.
# A volume, or a microscope's file.
MICROSCOPE = Profile(
    "microscope",
    counts_photons=True,
    without_psf="no PSF: the file does not state all of its optics, and no blur was found",
    advice="give --psf widefield:NA,NM or confocal:NA,NM with --spacing in micrometres, or a PSF "
    "file; --psf optics names what the file lacks",
)
# A FITS image, or any other plane that lies on a background.
SKY = Profile(
    "sky",
    counts_photons=True,
    has_points=True,
    without_psf="no PSF: too few of its stars are clear, unclipped and alike",
    advice="give --psf moffat:FWHM,BETA, airy:FWHM or a PSF file, or --psf points to use what "
    "stars there are",
)
PLAIN = Profile("plain")  # all else
