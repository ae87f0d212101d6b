"""Recognize MP3, which has no header but those of its frames."""

import re


def is_mpeg_frame(head: bytes) -> bool:
    """Whether these bytes begin a frame of MP3."""
    return _mpeg_frame_size(head) > 0


def starts_in_mpeg_frame(head: bytes) -> bool:
    """Whether frames of MPEG audio follow one another here, after part of one."""
    for found in re.finditer(rb"\xff[\xe2-\xfd]", head[:1500]):
        at, frames = found.start(), 0
        while frames < 4 and (size := _mpeg_frame_size(head[at : at + 4])):
            at, frames = at + size, frames + 1
        if frames == 4:
            return True
    return False


def _mpeg_frame_size(head: bytes) -> int:
    if len(head) < 4 or head[0] != 0xFF or head[1] < 0xE0:
        return 0
    version, layer, bits, rate = head[1] >> 3 & 3, head[1] >> 1 & 3, head[2] >> 4, head[2] >> 2 & 3
    if version == 1 or layer != 1 or bits in (0, 15) or rate == 3:
        return 0
    first = (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)
    later = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
    kilobits = (first if version == 3 else later)[bits - 1]
    hertz = (44100, 48000, 32000)[rate] // {3: 1, 2: 2, 0: 4}[version]
    return (144 if version == 3 else 72) * 1000 * kilobits // hertz + (head[2] >> 1 & 1)
