"""The sizes past which a file is refused before anything is allocated for it."""

from jaxnorm.errors import InputError

MAX_DIMS = 2**16
MAX_FRAMES = 2**26  # 186 hours at 100 frames a second
MAX_VALUES = 2**30  # in one matrix or model: 4 GiB of float32
MAX_SAMPLES = 2**31  # in one utterance, over its channels: 37 hours at 16 kHz
MIN_RATE, MAX_RATE = 1_000, 768_000
LEAST_WARP, MOST_WARP = 0.5, 2.0
MAX_KEY_BYTES = 4096
MAX_TEXT_BYTES = 2**30  # a table, lexicon or language model, once decompressed
MAX_CLASSES = 2**20  # pdfs or labels


def check_shape(shape: tuple[int, ...], where: str) -> None:
    """A vector, or a matrix of one row, may be as long as a matrix is tall."""
    rows, columns = (shape[-1], 1) if len(shape) == 1 or shape[0] == 1 else shape
    if not (0 <= rows <= MAX_FRAMES and 0 <= columns <= MAX_DIMS and rows * columns <= MAX_VALUES):
        raise InputError(
            f"{where}: a {rows} x {columns} matrix is outside the limits ({MAX_FRAMES} rows, "
            f"{MAX_DIMS} columns, {MAX_VALUES} values); the file is damaged, or must be split"
        )
