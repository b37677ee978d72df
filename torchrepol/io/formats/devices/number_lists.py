"""The samples of a lead that XML holds as text: checked and counted at once, converted on use."""

import re
from collections.abc import Callable

import numpy as np

from torchrepol.errors import ReadError
from torchrepol.io.deferred import Block, Deferred, Samples
from torchrepol.io.formats.devices.xml_document import check_count

# About 4,000 samples: few enough that a glimpse of a lead converts little more than itself, and
# enough that Python's work for each block is a small part of its conversion.
_BLOCK_BYTES = 1 << 14
_WHITE_SPACE = b" \t\r\n"
# Where spaces separate the numbers, a comma is invalid and must remain so.
_SPACES_TO_COMMAS = bytes.maketrans(_WHITE_SPACE + b",", b",,,,?")


def samples(content: str | None, *, delimiter: str | None, expected: float = 0) -> Samples:
    """Parse numbers separated by commas or, without a delimiter, by spaces.

    Only plain decimal numbers are converted lazily, since that cannot fail. Any other text is
    converted at once, so that a file with a damaged lead is refused whether that lead is used or
    not.
    """
    content = content or ""
    values = _deferred(_comma_separated(content, delimiter)) or _converted(content, delimiter)
    check_count(len(values), expected)
    return values


def _converted(content: str, delimiter: str | None) -> np.ndarray:
    """The definition of what a lead's text means."""
    line = re.sub(r"\s+", " ", content).strip().removesuffix(",")
    if delimiter and "\n" in content:  # Lines may be broken anywhere.
        line = line.replace(" ", "")
    try:
        values = np.loadtxt([line], delimiter=delimiter, ndmin=1, comments=None) if line else ()
    except ValueError:
        kind = "comma-separated numbers" if delimiter else "numbers"
        raise ReadError(f"the data of a lead are not {kind}") from None
    return np.asarray(values)


def _comma_separated(content: str, delimiter: str | None) -> bytes:
    """The text without the white space and the final comma that `_converted` ignores."""
    line = content.encode().strip(_WHITE_SPACE).removesuffix(b",")
    if not delimiter:
        line = line.translate(_SPACES_TO_COMMAS)
        while b",," in line:
            line = line.replace(b",,", b",")
    elif "\n" in content:
        line = line.translate(None, _WHITE_SPACE)
    elif b" " in line:
        line = line.replace(b", ", b",")
    return line


def _deferred(line: bytes) -> Deferred | None:
    """None unless each number is like `12`, `-12` or `-1.25`. A regex would be far slower."""
    codes = np.frombuffer(b"".join([b",", line, b","]), np.uint8)
    digit, comma = codes - np.uint8(ord("0")) < 10, codes == ord(",")
    decimal = b"." in line
    after_digit = comma | (codes == ord(".")) if decimal else comma
    fits = digit[1:] | after_digit[1:] & digit[:-1] | (codes[1:] == ord("-")) & comma[:-1]
    if not fits.all() or (decimal and b".." in line.translate(None, b"0123456789")):
        return None
    convert = _floats if decimal or _has_eight_in_a_row(digit) else _short_integers
    return _in_blocks(line, comma[1:], convert)


def _has_eight_in_a_row(flags: np.ndarray) -> bool:
    for shift in (1, 2, 4):
        flags = flags[shift:] & flags[:-shift]
    return bool(flags.any())


def _in_blocks(line: bytes, ends: np.ndarray, convert: Callable[[bytes], np.ndarray]) -> Deferred:
    """`ends` marks the place after each number."""
    blocks, start = [], 0
    while start < len(line):
        if (stop := line.find(b",", start + _BLOCK_BYTES)) < 0:
            stop = len(line)
        count = int(np.count_nonzero(ends[start : stop + 1]))
        blocks.append(Block(line[start:stop], count, convert))
        start = stop + 1
    return Deferred.of(blocks)


def _short_integers(text: bytes) -> np.ndarray:
    # This stops silently at junk and overflows silently, both of which `_deferred` rules out.
    # Float32 holds every integer of up to seven digits exactly.
    return np.fromstring(text, np.int32, sep=",").astype(np.float32)


def _floats(text: bytes) -> np.ndarray:
    return _converted(text.decode(), ",")
