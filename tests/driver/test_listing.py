"""Listing by several requests at once finds every file exactly once."""

import errno
import os
import random
import threading
import time
import uuid
from bisect import bisect_right
from contextlib import suppress

import pytest

from iqa_dask.storage.base import Entry, Fault, stamp_of
from iqa_dask.storage.location import Location
from iqa_dask.storage.s3_listing import S3Listing
from iqa_dask.storage.s3_page import Page, parse_page
from tests.support.corpora import listed

SHAPES = {
    "numbered": lambda chance, number: f"IMG_{number:08}.jpg",
    "hashed": lambda chance, number: uuid.UUID(int=chance.getrandbits(128)).hex,
    "dated": lambda chance, number: f"{2000 + number // 400}/{number // 40 % 10:02} trip/DSC{number}.jpg",
    "awkward": lambda chance, number: "".join(chance.choices("a0/-. é9Z\U0001f600", k=chance.randint(1, 9))),
}
ORDERS = {"by bytes": lambda key: key.encode(), "by folders": lambda key: key.split("/")}


class Bucket:
    """Pages of 20."""

    def __init__(self, keys, order):
        self.keys, self.order = sorted(keys, key=order), order
        self.running = self.most_at_once = 0
        self._lock = threading.Lock()

    def request(self, StartAfter="", ContinuationToken="", MaxKeys=20):
        with self._lock:
            self.running += 1
            self.most_at_once = max(self.most_at_once, self.running)
        time.sleep(0.001)
        with self._lock:
            self.running -= 1
        start = bisect_right(self.keys, self.order(ContinuationToken or StartAfter), key=self.order)
        page = self.keys[start : start + MaxKeys]
        return Page([Entry(key) for key in page], page[-1] if start + MaxKeys < len(self.keys) else None)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("shape", SHAPES)
def test_a_flat_prefix_is_listed_in_stretches_that_neither_lose_nor_repeat_a_key(shape, order):
    chance = random.Random(0)
    keys = {SHAPES[shape](chance, number) for number in range(3000)}
    bucket = Bucket([f"in/{key}" for key in keys], ORDERS[order])
    assert sorted(entry.path for entry in S3Listing("in/", bucket.request)) == sorted(keys)
    assert bucket.most_at_once > 4


@pytest.mark.slow
def test_a_real_server_gives_the_same(bucket):
    names = [f"{number // 700}{'-/ '[number % 3]}{number:04} é+%.jpg" for number in range(4500)]
    bucket.files.pipe({bucket / f"in/{name}": b"x" for name in names})
    assert Location.of(bucket / "in").names() == sorted(names)


class Wrapped:
    """A folder's entry whose `stat` goes through a function."""

    def __init__(self, child, stat):
        self._child, self.stat = child, lambda: stat(child)

    def __getattr__(self, name):
        return getattr(self._child, name)


@pytest.fixture
def with_stat(tmp_path, monkeypatch):
    for number in range(300):
        (tmp_path / f"in/{number % 6}").mkdir(parents=True, exist_ok=True)
        (tmp_path / f"in/{number % 6}/{number}.jpg").touch()
    real = os.scandir

    def install(stat):
        def scandir(path):
            return (
                (Wrapped(child, stat) for child in real(path)) if str(path).startswith(f"{tmp_path}/in") else real(path)
            )

        monkeypatch.setattr(os, "scandir", scandir)
        return tmp_path / "in"

    return install


def test_a_slow_share_is_asked_by_several_threads(with_stat):
    threads = set()

    def slow(child):
        threads.add(threading.get_ident())
        time.sleep(0.01)
        return child.stat()

    assert len(Location.of(with_stat(slow)).names()) == 300
    assert len(threads) > 3


def test_folders_whose_inode_numbers_repeat_are_all_listed(with_stat):
    def as_on_smb(child):
        status = child.stat()
        return os.stat_result((status.st_mode, 0, *status[2:]), {"st_mtime_ns": 0})

    assert len(listed(with_stat(as_on_smb)).rows) == 300


@pytest.mark.parametrize("number", [errno.EIO, errno.ESTALE, errno.ENOENT])
def test_a_folder_whose_stat_fails_is_a_row_that_is_unavailable(number, with_stat):
    def failing(child):
        if child.name == "3":
            raise OSError(number, os.strerror(number))
        return child.stat()

    rows = listed(with_stat(failing)).rows.to_pylist()
    assert (len(rows), [row["image"] for row in rows if row["status"] == "unavailable"]) == (251, ["3/"])


def test_a_file_that_is_deleted_while_its_folder_is_listed_is_no_fault(with_stat):
    def deleting(child):
        with suppress(IsADirectoryError):
            if child.name == "7.jpg":
                os.unlink(child.path)  # noqa: PTH108
        return child.stat()

    entries = list(Location.of(with_stat(deleting)).walk())
    assert (len(entries), {entry.fault for entry in entries} & set(Fault)) == (299, set())


@pytest.mark.parametrize("quote", ["&quot;", "&#34;", '"', ""])
@pytest.mark.parametrize("between", ["", "\n  "])
@pytest.mark.parametrize(
    ("encoding", "written", "key"),
    [("", "a+b%20é.jpg", "a+b%20é.jpg"), ("", "a&amp;b.jpg", "a&b.jpg"), ("url", "a+b%2B%C3%A9.jpg", "a b+é.jpg")],
)
def test_a_page_is_read_alike_however_its_server_writes_it(quote, between, encoding, written, key):
    item = "<Contents><Key>{}</Key><ETag>{quote}ab-2{quote}</ETag><Size>{}</Size></Contents>"
    items = between.join(item.format(name, size, quote=quote) for name, size in ((written, 7), ("z.jpg", 8)))
    tail = f"<EncodingType>{encoding}</EncodingType><IsTruncated>false</IsTruncated>"
    body = f'<ListBucketResult xmlns="urn:s3">{items}{tail}</ListBucketResult>'.encode()
    assert parse_page(body) == Page([Entry(key, 7, stamp_of("ab-2")), Entry("z.jpg", 8, stamp_of("ab-2"))], None)
    with pytest.raises(SyntaxError):
        parse_page(body[: body.index(b"</Contents>") + len("</Contents>")])
