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
MICROSCOPE = Profile("microscope")  # a volume, or a file that states its optics
SKY = Profile("sky")  # any other plane that lies on a background
PLAIN = Profile("plain")  # all else
