"""Arrays of a few distinct words, to and from the bytes of Zarr's `vlen-utf8` codec.

Those bytes are the number of cells, then a record a cell: its length and its text. Zarr makes a
Python string of each. Neighbouring cells mostly agree, so here a run of equal records is one step.
"""

import operator
from typing import NamedTuple

import numpy as np
from numcodecs import VLenUTF8

NUMBER_BYTES = 4
CELLS_A_RUN = 100  # on shorter runs than this, Zarr's own decoder is quicker
FIRST_WINDOW = 16_384


class Words(NamedTuple):
    """The array `vocabulary[codes]`, not yet spelt out."""

    vocabulary: list[str]
    codes: np.ndarray


def encode(words: Words) -> bytes:
    """The bytes of the cells, in C order."""
    codes = words.codes.ravel()
    texts = [word.encode() for word in words.vocabulary]
    records = np.array([_number(len(text)) + text for text in texts], object)
    starts = np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))
    lengths = np.diff(starts, append=len(codes))
    runs = map(operator.mul, records[codes[starts]].tolist(), lengths.tolist())
    return b"".join([_number(len(codes)), *runs])


def decode(data: bytes) -> Words:
    """The cells in one row. Raises ValueError if the bytes do not hold as many as they say."""
    cells, at = int.from_bytes(data[:NUMBER_BYTES], "little"), NUMBER_BYTES
    known: dict[str, int] = {}
    codes, lengths = list[int](), list[int]()
    raw = np.frombuffer(data, np.uint8)
    while at < len(data):
        if len(codes) > cells // CELLS_A_RUN:
            return _decode_each(data)
        width = NUMBER_BYTES + int.from_bytes(data[at : at + NUMBER_BYTES], "little")
        codes.append(known.setdefault(data[at + NUMBER_BYTES : at + width].decode(), len(known)))
        lengths.append(_repeats(raw[at:], width))
        at += width * lengths[-1]
    if at != len(data) or sum(lengths) != cells:
        raise ValueError("the strings are cut short")
    return Words(list(known), np.repeat(np.array(codes, np.min_scalar_type(len(known))), lengths))


def _number(value: int) -> bytes:
    return value.to_bytes(NUMBER_BYTES, "little")


def _repeats(raw: np.ndarray, width: int) -> int:
    """How many times in a row the first `width` bytes occur."""
    matched, window = width, FIRST_WINDOW
    while matched < len(raw):
        ahead = raw[matched : matched + window]
        differs = ahead != raw[matched - width : matched - width + len(ahead)]
        if differs[first := int(differs.argmax())]:
            return (matched + first) // width
        matched, window = matched + len(ahead), 2 * window
    return matched // width


def _decode_each(data: bytes) -> Words:
    cells = VLenUTF8().decode(data).tolist()
    known = {word: code for code, word in enumerate(set(cells))}
    kind = np.min_scalar_type(len(known))
    return Words(list(known), np.fromiter(map(known.__getitem__, cells), kind, len(cells)))
