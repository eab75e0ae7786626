"""Arrays of a few distinct strings, to and from the bytes of Zarr's `vlen-utf8` codec.

Those bytes are the number of cells, then a record a cell: its length and its text. Zarr makes a
Python string of each. Neighbouring cells mostly agree, so here a run of equal records is read or
written in one step.
"""

import operator
from typing import NamedTuple

import numpy as np
from numcodecs import VLenUTF8

NUMBER_BYTES = 4
CELLS_A_RUN = 100  # on shorter runs than this, Zarr's own decoder is quicker
FIRST_WINDOW = 16_384  # bytes that are compared at once; it doubles for as long as a run goes on


class Categorical(NamedTuple):
    """An array of strings as integer codes. It stands for `categories[codes]`."""

    categories: list[str]
    codes: np.ndarray


def encode(strings: Categorical) -> bytes:
    """The bytes of the cells, in C order."""
    codes = strings.codes.ravel()
    texts = [it.encode() for it in strings.categories]
    records = np.array([_number(len(text)) + text for text in texts], object)
    starts = np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))
    lengths = np.diff(starts, append=len(codes))
    runs = map(operator.mul, records[codes[starts]].tolist(), lengths.tolist())
    return b"".join([_number(len(codes)), *runs])


def decode(data: bytes) -> Categorical:
    """The cells in one row. Raises ValueError if the bytes do not hold as many as they say."""
    cells = int.from_bytes(data[:NUMBER_BYTES], "little")
    at = NUMBER_BYTES
    known: dict[str, int] = {}
    codes: list[int] = []
    lengths: list[int] = []
    raw = np.frombuffer(data, np.uint8)
    while at < len(data):
        if len(codes) > cells // CELLS_A_RUN:
            return _decode_each(data)
        width = NUMBER_BYTES + int.from_bytes(data[at : at + NUMBER_BYTES], "little")
        text = data[at + NUMBER_BYTES : at + width].decode()
        codes.append(known.setdefault(text, len(known)))
        lengths.append(_repeats(raw[at:], width))
        at += width * lengths[-1]
    if at != len(data) or sum(lengths) != cells:
        raise ValueError("the strings are cut short")
    return Categorical(
        list(known), np.repeat(np.array(codes, np.min_scalar_type(len(known))), lengths)
    )


def _number(value: int) -> bytes:
    return value.to_bytes(NUMBER_BYTES, "little")


def _repeats(raw: np.ndarray, width: int) -> int:
    """How many times in a row the first `width` bytes occur."""
    matched = width
    window = FIRST_WINDOW
    while matched < len(raw):
        ahead = raw[matched : matched + window]
        differs = ahead != raw[matched - width : matched - width + len(ahead)]
        first = int(differs.argmax())
        if differs[first]:
            return (matched + first) // width
        matched += len(ahead)
        window *= 2
    return matched // width


def _decode_each(data: bytes) -> Categorical:
    cells = VLenUTF8().decode(data).tolist()
    known = {word: code for code, word in enumerate(set(cells))}
    kind = np.min_scalar_type(len(known))
    return Categorical(list(known), np.fromiter(map(known.__getitem__, cells), kind, len(cells)))
