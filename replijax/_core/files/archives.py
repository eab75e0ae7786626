"""The content of a file that may be compressed, or packed in an archive."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from replijax._core.errors import InputError

# A format is recognised by its first bytes, since browsers often unpack a file but keep its name.
GZIP = re.compile(rb"\x1f\x8b")
BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")
XZ = re.compile(rb"\xfd7zXZ\x00")
ZIP = re.compile(rb"PK(\x03\x04|\x05\x06)")
TAR = re.compile(rb".{257}ustar[\x00 ]", re.DOTALL)
OTHER_ARCHIVE = re.compile(rb"\x28\xb5\x2f\xfd|7z\xbc\xaf\x27\x1c|Rar!\x1a\x07")
OLD_WORKBOOK = re.compile(rb"\xd0\xcf\x11\xe0")

WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}  # of Excel and of OpenDocument
NO_DATA = re.compile(r"\.|readme|licen[cs]e", re.IGNORECASE)  # how such members' names begin
MOST_LAYERS = 3  # enough for a compressed file in a compressed archive
DAMAGE = (
    EOFError,
    OSError,
    RuntimeError,  # for a password, or an unknown method
    ValueError,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
)


def content_of(path: Path, most_bytes: int, wanted: re.Pattern[str]) -> bytes:
    """A file's bytes, unpacked. Of several in an archive, it takes the one with a `wanted` name."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"nothing can be read ({error.strerror}); check the file") from None
    for _ in range(MOST_LAYERS + 1):
        try:
            inner = _unpacked(raw, most_bytes + 1, wanted)
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(
                f"the packed content is damaged or cut short ({error}); fetch or pack it again"
            ) from None
        if inner is None:
            return raw
        if len(inner) > most_bytes:
            raise InputError(
                f"the content unpacks to more than the limit of {most_bytes:,} bytes; use a "
                "smaller file"
            )
        raw = inner
    raise InputError("archives lie within archives; unpack them, and name the file inside")


def _unpacked(raw: bytes, size: int, wanted: re.Pattern[str]) -> bytes | None:
    """The first `size` bytes within one layer of packing, or None if there is no such layer."""
    packed = io.BytesIO(raw)
    if GZIP.match(raw):
        return gzip.GzipFile(fileobj=packed).read(size)
    if BZIP2.match(raw):
        return bz2.BZ2File(packed).read(size)
    if XZ.match(raw):
        return lzma.LZMAFile(packed).read(size)
    if ZIP.match(raw):
        with zipfile.ZipFile(packed) as zipped:
            names = [it.filename for it in zipped.infolist() if not it.is_dir()]
            if WORKBOOK_MEMBERS & set(names):
                raise _workbook()
            return zipped.open(_chosen(names, wanted)).read(size)
    if TAR.match(raw):
        with tarfile.open(fileobj=packed) as tar:
            member = tar.extractfile(_chosen([it.name for it in tar if it.isfile()], wanted))
            return member.read(size) if member else b""
    if OLD_WORKBOOK.match(raw):
        raise _workbook()
    if OTHER_ARCHIVE.match(raw):
        raise InputError("the content is packed by Zstandard, 7-Zip or RAR; unpack it first")
    return None


def _chosen(names: Sequence[str], wanted: re.Pattern[str]) -> str:
    """The one member of an archive that holds the data."""
    data = [name for name in names if not NO_DATA.match(PurePosixPath(name).name)]
    if len(data) > 1:
        data = [name for name in data if wanted.fullmatch(PurePosixPath(name).name)]
    if len(data) != 1:
        listed = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
        raise InputError(
            f"the archive holds {listed or 'nothing'}; unpack it, and name the file to read"
        )
    return data[0]


def _workbook() -> InputError:
    return InputError("the content is a workbook, not text; save the sheet as CSV")
