import json

import numpy as np
import pytest
import zarr
from numcodecs import VLenUTF8
from zarr.codecs import BloscCodec, Crc32cCodec

from replijax.storage._store import string_codec
from replijax.storage._store.packing import PackedArray
from replijax.storage._store.string_codec import Categorical

# Strings that begin alike, look like a length, need two bytes for theirs, or are not ASCII.
CATEGORIES = ["", "C", "CC", "D", "\1\0\0\0C", "x" * 300, "naïve"]
RANDOM = np.random.default_rng(0)
CODES = {
    "one cell": np.array(1),
    "all empty": np.zeros(9000, int),
    "long runs": np.repeat(RANDOM.integers(7, size=60), RANDOM.integers(1, 5000, size=60)),
    "a last odd cell": np.append(np.ones(50_000, int), 3),
    "noise": RANDOM.integers(7, size=(30, 40)),
}


@pytest.mark.parametrize("pattern", CODES)
def test_strings_have_the_bytes_of_zarrs_codec(pattern):
    cells = np.array(CATEGORIES, object)[CODES[pattern].ravel()]
    expected = bytes(VLenUTF8().encode(cells))
    assert string_codec.encode(Categorical(CATEGORIES, CODES[pattern])) == expected
    categories, codes = string_codec.decode(expected)
    assert [categories[code] for code in codes] == cells.tolist()
    with pytest.raises(ValueError, match=r"cut short|corrupt"):
        string_codec.decode(expected[:-1])


@pytest.mark.parametrize("checksum", [False, True])
@pytest.mark.parametrize(("dtype", "fill"), [("float32", np.nan), ("int32", 0), (str, "pending")])
def test_zarr_and_we_read_each_others_chunks_up_to_the_edge(dtype, fill, checksum):
    files, numbers = {}, np.arange(35).reshape(5, 7) % 3
    array = zarr.create_array(
        zarr.storage.MemoryStore(files),
        name="a",
        shape=(5, 7),
        chunks=(3, 4),
        dtype=dtype,
        fill_value=fill,
        compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), *[Crc32cCodec()] * checksum],
        chunk_key_encoding={"name": "default", "separator": "."},
    )
    expected = np.array(["0", "1", "2"])[numbers] if dtype is str else numbers
    array[:] = expected
    packed = PackedArray("a", json.loads(files["a/zarr.json"].to_bytes()))
    for coords in np.ndindex(2, 2):
        theirs = files[packed.key(coords)]
        values = packed.unpack(theirs.to_bytes(), coords)
        spelt = np.array(values.categories)[values.codes] if dtype is str else values
        assert spelt.tolist() == expected[packed.region(coords)].tolist()
        files[packed.key(coords)] = type(theirs).from_bytes(packed.pack(values))
    assert array[:].tolist() == expected.tolist()
