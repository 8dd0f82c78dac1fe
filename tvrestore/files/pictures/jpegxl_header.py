"""The header of a JPEG XL codestream, in the order of ISO/IEC 18181-1."""

from dataclasses import dataclass

_RATIOS = {1: 1, 2: 1.2, 3: 4 / 3, 4: 1.5, 5: 16 / 9, 6: 1.25, 7: 2}
Run = tuple[int, int]  # some bits as a number, and how many they are
SRGB: Run = (1, 1)
Ways = tuple[tuple[int, int], ...]  # in which a field may be coded: an offset, and added bits
_CUSTOM = 2
_SIDE: Ways = ((1, 9), (1, 13), (1, 18), (1, 30))
_ENUM: Ways = ((0, 0), (1, 0), (2, 4), (18, 6))


@dataclass(frozen=True)
class Header:
    size: tuple[int, int]
    bits: int = 8
    is_animated: bool = False
    is_lossy: bool = True
    colour: Run | None = SRGB  # its encoding as it is stored, or None for an ICC profile
    colour_start: int = 0  # in bits
    has_extras: bool = False


class _Bits:
    def __init__(self, data: bytes) -> None:
        self.rest = int.from_bytes(data, "little")
        self.place = 16  # The signature has gone before.

    def take(self, count: int = 1) -> int:
        value, self.rest = self.rest % (1 << count), self.rest >> count
        self.place += count
        return value

    def field(self, ways: Ways) -> int:
        offset, count = ways[self.take(2)]
        return offset + self.take(count)

    def size(self) -> tuple[int, int]:
        is_small = self.take()
        height = 8 * self.take(5) + 8 if is_small else self.field(_SIDE)
        if ratio := self.take(3):
            return height, int(height * _RATIOS[ratio] + 1e-9)
        return height, 8 * self.take(5) + 8 if is_small else self.field(_SIDE)

    def depth(self) -> int:
        if not self.take():
            return self.field(((8, 0), (10, 0), (12, 0), (1, 6)))
        bits = self.field(((32, 0), (16, 0), (24, 0), (1, 6)))
        self.take(4)  # of which so many are the exponent
        return bits


def header_of(codestream: bytes) -> Header:
    bits = _Bits(codestream[2:4096])
    size, is_animated = bits.size(), False
    if bits.take():
        return Header(size)
    if has_extras := bool(bits.take()):
        bits.take(3)  # orientation
        if bits.take():
            bits.size()  # for display
        if bits.take():  # the preview's size
            by_eight = ((16, 0), (32, 0), (1, 5), (33, 9))
            ways = by_eight if bits.take() else ((1, 6), (65, 8), (321, 10), (1345, 12))
            bits.field(ways)
            if not bits.take(3):
                bits.field(ways)
        if is_animated := bool(bits.take()):
            bits.field(((100, 0), (1000, 0), (1, 10), (1, 30)))  # ticks
            bits.field(((1, 0), (1001, 0), (1, 8), (1, 10)))  # in so many seconds
            bits.field(((0, 0), (0, 3), (0, 16), (0, 32)))  # loops
            bits.take()
    depth = bits.depth()
    bits.take()
    for _ in range(bits.field(((0, 0), (1, 0), (2, 4), (1, 12)))):
        if not bits.take():  # an extra channel other than plain alpha
            kind = bits.field(_ENUM)
            bits.depth()
            bits.field(((0, 0), (3, 0), (4, 0), (1, 3)))
            bits.take(
                8 * bits.field(((0, 0), (0, 4), (16, 5), (48, 10))) + {0: 1, 2: 64}.get(kind, 0)
            )
    is_lossy = bool(bits.take())
    start, ahead = bits.place, bits.rest
    length = bits.place - start if _skip_colour(bits) else 0
    colour = (ahead % (1 << length), length) if length else None
    return Header(size, depth, is_animated, is_lossy, colour, start, has_extras)


def _skip_colour(bits: _Bits) -> bool:
    """False if an ICC profile stands in its place."""
    if bits.take():
        return True
    if bits.take():
        return False
    is_grey = bits.field(_ENUM) == 1
    for points in (1,) if is_grey else (1, 3):  # the white point, and the primaries
        for _ in range(2 * points if bits.field(_ENUM) == _CUSTOM else 0):
            bits.field(((0, 19), (1 << 19, 19), (1 << 20, 20), (1 << 21, 21)))
    if bits.take():
        bits.take(24)  # gamma
    else:
        bits.field(_ENUM)  # a named transfer
    bits.field(_ENUM)  # intent
    return True


def with_colour(codestream: bytes, colour: Run) -> bytes:
    """For one without loss and with default tone mapping, whose values it only labels anew."""
    header = header_of(codestream)
    assert header.colour is not None
    start, whole = header.colour_start, int.from_bytes(codestream[:4096], "little")
    # Tone mapping, extensions and the transform follow, and then the frames from a whole byte.
    after, tail = start + header.colour[1], header.has_extras + 3
    edited = (
        whole % (1 << start)
        | colour[0] << start
        | (whole >> after) % (1 << tail) << start + colour[1]
    )
    return (
        edited.to_bytes((start + colour[1] + tail + 7) // 8, "little")
        + codestream[(after + tail + 7) // 8 :]
    )


def srgb(is_grey: bool) -> Run:
    # Not the default; no ICC; grey; D65; no gamma; the sRGB transfer; relative intent.
    return (0b01_101110_0_01_01_0_0, 15) if is_grey else SRGB
