"""One title at one bitrate, encoded a segment at a time.

Frames are padded to set sizes, so a file's length and index are known without encoding it.
"""

import hashlib
from dataclasses import dataclass

from edgeproxy.demo import h264
from edgeproxy.demo.pictures import Tint, draw

SEGMENT_SECONDS = 2
SEGMENT_FRAMES = SEGMENT_SECONDS * h264.FRAME_RATE

# Room for a whole raw picture and some padding.
_KEY_FRAME_BYTES = 392 * h264.COLUMNS * h264.ROWS


@dataclass(frozen=True)
class Footage:
    seed: int
    title: int
    kilobits: int

    @property
    def frame_sizes(self) -> list[int]:
        """The size in bytes of each frame of a segment, which is the same in every segment."""
        budget = self.kilobits * 1000 // 8 * SEGMENT_SECONDS
        deltas = SEGMENT_FRAMES - 1
        delta_size = (budget - _KEY_FRAME_BYTES) // deltas
        return [budget - deltas * delta_size] + [delta_size] * deltas

    def frames(self, segment: int) -> list[list[bytes]]:
        """Encodes a segment, and returns each frame's H.264 units. The first is a key frame."""
        colour = hashlib.shake_128(f"{self.seed} {self.title}".encode()).digest(2)
        tint = Tint(blue=96 + colour[0] // 4, red=96 + colour[1] // 4)
        first = segment * SEGMENT_FRAMES
        pictures = [draw(self.title, self.kilobits, first + n, tint) for n in range(SEGMENT_FRAMES)]
        coded = [h264.key_frame(pictures[0], segment)] + [
            h264.delta_frame(pictures[n], pictures[n - 1], n) for n in range(1, SEGMENT_FRAMES)
        ]
        return [
            h264.padded(
                coded[n], size, salt=f"{self.seed} {self.title} {self.kilobits} {first + n}"
            )
            for n, size in enumerate(self.frame_sizes)
        ]
