"""Listing a bucket."""

import time
from bisect import bisect_right
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from multiprocessing import Pipe, Process
from unittest.mock import patch
from urllib.parse import parse_qs, urlsplit

from benchmarks.measuring import in_turn, report, timed
from iqa_dask.storage.location import Location
from iqa_dask.storage.s3_listing import S3Listing
from tests.support import s3

_KEYS, _LATENCY = 200_000, 0.03
_ITEM = (
    "<Contents><Key>{}</Key><LastModified>2026-01-01T00:00:00.000Z</LastModified>"
    "<ETag>&quot;{:032x}&quot;</ETag><Size>4000000</Size><StorageClass>STANDARD</StorageClass></Contents>"
)


def _serve_a_flat_prefix(pipe):
    """A server that only lists, so that its own work does not count."""
    keys = [f"in/holiday-by-the-sea-camera-two-export-IMG_{number:012}.jpg" for number in range(_KEYS)]
    items = [_ITEM.format(key, number) for number, key in enumerate(keys)]

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def do_GET(self):
            asked = {name: values[0] for name, values in parse_qs(urlsplit(self.path).query).items()}
            start = bisect_right(keys, asked.get("continuation-token", asked.get("start-after", "")))
            stop = start + int(asked.get("max-keys", 1000))
            more = f"<NextContinuationToken>{keys[stop - 1]}</NextContinuationToken>" if stop < _KEYS else ""
            head = f"<IsTruncated>{'true' if more else 'false'}</IsTruncated>{more}"
            body = f"<ListBucketResult>{head}{''.join(items[start:stop])}</ListBucketResult>".encode()
            time.sleep(_LATENCY)
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))

    ThreadingHTTPServer.request_queue_size = 256
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        pipe.send(server.server_port)
        server.serve_forever()


def listing():
    import botocore.session

    s3.confine_to_loopback()
    ours, theirs = Pipe()
    Process(target=_serve_a_flat_prefix, args=(theirs,), daemon=True).start()
    endpoint = f"http://127.0.0.1:{ours.recv()}"
    folder = Location.of("s3://photos/in", {"endpoint": endpoint})
    pages = botocore.session.Session().create_client("s3", endpoint_url=endpoint).get_paginator("list_objects_v2")

    def at_once():
        assert sum(1 for _ in folder.walk()) == _KEYS

    def uncut():
        with patch.object(S3Listing, "_cut", lambda self, stretch, page, most: [stretch]):
            at_once()

    def by_botocore():
        assert sum(len(page["Contents"]) for page in pages.paginate(Bucket="photos", Prefix="in/")) == _KEYS

    at_once()
    parallel, sequential = in_turn(at_once, uncut, rounds=3, warm=False)
    plain = timed(by_botocore)
    report("Listing 200,000 keys: times botocore's paginator", plain / parallel, at_least=8, times=(parallel, plain))
    report("  times our own, page by page", sequential / parallel, at_least=8, times=(parallel, sequential))
