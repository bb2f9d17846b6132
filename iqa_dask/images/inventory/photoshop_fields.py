"""What IPTC says, and the other resources of Photoshop among which it is stored."""

from collections.abc import Iterator

from iqa_dask.images.inventory.fields import CAPTURE_TIME, Field, said
from iqa_dask.images.readers.boxes import Fields

_IPTC = 1028
# Resolution, printing, guides, thumbnails, quality, versions, the state of the window, and digests
_RESOURCES_OF_ENCODING = frozenset(
    {1001, 1002, 1005, 1011, 1013, 1016, 1024, 1026, 1030, 1032, 1033, 1036, 1037, 1039, 1041, 1044, 1049, 1050, 1057}
    | {1061, 1062, 1064, 1069, 1072, 1082, 1083, 1092, 10000}
)
_DATASET_MARK = 0x1C
_DATASETS_OF_ENCODING = "1:0", "1:90", "2:0", "2:65", "2:70"  # versions, the character set and the program
_DATASETS = {
    "2:5": "Title",
    "2:25": "Keywords",
    "2:80": "Artist",
    "2:90": "photoshop:City",
    "2:95": "photoshop:State",
    "2:101": "photoshop:Country",
    "2:105": "photoshop:Headline",
    "2:110": "photoshop:Credit",
    "2:116": "Copyright",
    "2:120": "ImageDescription",
}
_DATES_WITH_TIMES = {"2:55": ("2:60", CAPTURE_TIME), "2:62": ("2:63", "DateTimeDigitized")}


def resource_fields(block: bytes) -> Iterator[Field]:
    reader = Fields(block)
    while reader.position < len(block.rstrip(b"\0")):
        if bytes(reader.take(4)) != b"8BIM":
            raise ValueError("it is no resource of Photoshop's")
        number = reader.number(2)
        reader.take(reader.number(1) | 1)  # its name, padded to an even length
        body = bytes(reader.take(reader.number(4)))
        reader.position += len(body) % 2
        if number == _IPTC:
            yield from iptc_fields(body)
        elif number not in _RESOURCES_OF_ENCODING:
            yield from said(f"Photoshop resource {number}", body)


def iptc_fields(block: bytes) -> Iterator[Field]:
    if block.startswith(b"8BIM"):
        yield from resource_fields(block)
        return
    datasets = list(_datasets(block))
    by_number = dict(datasets)
    times = {time for date, (time, _) in _DATES_WITH_TIMES.items() if date in by_number}
    for number, value in datasets:
        if number in _DATES_WITH_TIMES:
            time, name = _DATES_WITH_TIMES[number]
            yield from said(name, value + by_number.get(time, b""))
        elif number not in (*_DATASETS_OF_ENCODING, *times):
            yield from said(_DATASETS.get(number, f"IPTC {number}"), value)


def _datasets(block: bytes) -> Iterator[tuple[str, bytes]]:
    reader, end = Fields(block), len(block.rstrip(b"\0"))
    while reader.position < end:
        if reader.number(1) != _DATASET_MARK:
            raise ValueError("it is no dataset of IPTC's")
        number = f"{reader.number(1)}:{reader.number(1)}"
        size = reader.number(2)
        if size & 0x8000:  # then it tells how many bytes the size has
            size = reader.number(size & 0x7FFF)
        yield number, bytes(reader.take(size))
