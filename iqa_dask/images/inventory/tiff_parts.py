"""The parts of a TIFF, and of the RAW files that are laid out as one."""

from collections.abc import Iterator, Mapping
from functools import partial

from PIL.ExifTags import Base

from iqa_dask.images.inventory.directories import Directories, Tag
from iqa_dask.images.inventory.exif_fields import tag_fields
from iqa_dask.images.inventory.fields import Field
from iqa_dask.images.inventory.parts import Part, extra, metadata, picture, unreferenced

_OFFSETS_AND_SIZES = (
    (Base.StripOffsets, Base.StripByteCounts),
    (Base.TileOffsets, Base.TileByteCounts),
    (Base.JpegIFOffset, Base.JpegIFByteCount),
)
_FOR_DECODING = (
    *(Base.ImageWidth, Base.ImageLength, Base.BitsPerSample, Base.Compression, Base.PhotometricInterpretation),
    *(Base.SamplesPerPixel, Base.PlanarConfiguration, Base.Predictor, Base.ColorMap, Base.TileWidth, Base.TileLength),
    *(Base.ExtraSamples, Base.SampleFormat, Base.JPEGTables, Base.T4Options, Base.T6Options, Base.InkSet),
)
_LAYERS, _DEPTH = 37724, 32997
_COLOUR_CHANNELS = {0: 1, 1: 1, 3: 1, 5: 4}  # by the photometric interpretation; the others have three
_ALPHA = [1], [2]
_LARGEST_THUMBNAIL = 512  # pixels a side
FURTHER_CHANNEL = "a channel besides its colours"


def tiff_parts(data: bytes) -> Iterator[Part]:
    directories = Directories(data)
    waiting, page = [directories.first], 0
    while waiting:
        tags, following = directories.read(waiting.pop(0))
        if Base.SubIFDs in tags:
            waiting += tags.pop(Base.SubIFDs).numbers.tolist()
        if following:
            waiting.append(following)
        yield from _page_parts(directories, tags, page)
        page += 1
    yield from unreferenced(directories.data, directories.spans, (0, len(data)))


def _page_parts(directories: Directories, tags: dict[int, Tag], page: int) -> Iterator[Part]:
    """Yield one page's parts. Tags are taken out as they are used, and those that remain are its metadata."""
    is_thumbnail = page > 0 and _is_thumbnail(tags)
    undecoded = FURTHER_CHANNEL if _has_further_channel(tags) else "more planes" if _DEPTH in tags else ""
    pieces: list[bytes | memoryview] = [repr([tags.pop(n).value for n in _FOR_DECODING if n in tags]).encode()]
    for offsets, sizes in _OFFSETS_AND_SIZES:
        if offsets in tags:
            spans = zip(tags.pop(offsets).numbers.tolist(), tags.pop(sizes).numbers.tolist(), strict=True)
            pieces += [directories.take(start, size) for start, size in spans]
    for piece in pieces:
        if is_thumbnail:
            yield metadata("thumbnail", piece)
        else:
            yield extra("more pages", piece) if page else picture(piece, undecoded)
    if _LAYERS in tags:
        yield extra("layers", tags.pop(_LAYERS).data)
    # They are read now, since only then is it known which bytes of the file are theirs.
    fields = list(tag_fields(directories, tags))
    yield metadata("tags", repr(fields).encode(), partial(_of_page, page, fields))


def _of_page(page: int, fields: list[Field], _: bytes) -> list[Field]:
    return [Field(f"{name} of page {page + 1}", value) for name, value in fields] if page else fields


def _is_thumbnail(tags: Mapping[int, Tag]) -> bool:
    longer_side = max(_number(tags, Base.ImageWidth), _number(tags, Base.ImageLength))
    return _number(tags, Base.NewSubfileType) == 1 and longer_side <= _LARGEST_THUMBNAIL


def _has_further_channel(tags: Mapping[int, Tag]) -> bool:
    colours = _COLOUR_CHANNELS.get(_number(tags, Base.PhotometricInterpretation), 3)
    has_alpha = Base.ExtraSamples in tags and tags[Base.ExtraSamples].numbers.tolist() in _ALPHA
    return _number(tags, Base.SamplesPerPixel) > colours + has_alpha


def _number(tags: Mapping[int, Tag], number: int) -> int:
    return int(tags[number].numbers[0]) if number in tags else 0
