"""A loopback proxy that counts requests, and answers some with scripted faults."""

import socket
import socketserver
import threading
import time
from contextlib import suppress
from http.client import HTTPResponse
from typing import NamedTuple
from urllib.parse import unquote


class Answer(NamedTuple):
    """An error as S3 gives it."""

    status: int
    code: str


class Request(NamedTuple):
    method: str
    path: str
    query: str
    time: float
    headers: str


class Proxy(socketserver.ThreadingTCPServer):
    """`script(request)` may wait, and returns None to pass it on, or an `Answer`, "slow down", "drop", "cut" or
    "trickle".

    `rewrite`, if set, changes the body of each listing.
    """

    daemon_threads, request_queue_size = True, 256

    def __init__(self, upstream, delay=0.0):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.upstream, self.delay, self.requests = upstream, delay, []
        self.script, self.rewrite = lambda request: None, None
        self.endpoint = f"http://127.0.0.1:{self.server_address[1]}"
        self.options = {"endpoint": self.endpoint}

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()

    def gets(self, part):
        return [
            one.path
            for one in self.requests
            if one.method == "GET" and part in one.path and "list-type" not in one.query
        ]


class _Connection(socketserver.StreamRequestHandler):
    disable_nagle_algorithm, fault = True, None

    def handle(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.server.upstream)) as upstream:
            upstream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._answer, args=(upstream,), daemon=True).start()
            while self._forward(upstream):
                pass
            upstream.shutdown(socket.SHUT_RDWR)

    def _forward(self, upstream):
        head = [self.rfile.readline()]
        while head[-1].strip():
            head.append(self.rfile.readline())
        if len(head) < 2:
            return False
        method, target, _ = head[0].decode().split()
        path, _, query = target.partition("?")
        request = Request(method, unquote(path), unquote(query), time.monotonic(), b"".join(head[1:]).decode())
        self.server.requests.append(request)
        fault = self.server.script(request)
        time.sleep(self.server.delay)
        fault = Answer(503, "SlowDown") if fault == "slow down" else fault
        if isinstance(fault, Answer):
            self._reply(fault.status, f"<Error><Code>{fault.code}</Code></Error>".encode(), method)
        elif self.server.rewrite and "list-type" in query:
            self._reply(200, self.server.rewrite(self._fetched(head)), method)
            return False
        if isinstance(fault, Answer) or fault == "drop":
            return False
        self.fault = fault
        upstream.sendall(b"".join(head))
        length = sum(int(line.split(b":")[1]) for line in head if line.lower().startswith(b"content-length:"))
        upstream.sendall(self.rfile.read(length))
        return True

    def _reply(self, status, body, method):
        self.wfile.write(
            b"HTTP/1.1 %d Scripted\r\nConnection: close\r\nContent-Length: %d\r\n\r\n" % (status, len(body))
        )
        self.wfile.write(b"" if method == "HEAD" else body)

    def _fetched(self, head):
        with socket.create_connection(("127.0.0.1", self.server.upstream)) as upstream:
            upstream.sendall(b"".join(head))
            response = HTTPResponse(upstream)
            response.begin()
            return response.read()

    def _answer(self, upstream):
        with suppress(OSError):
            while data := upstream.recv(1 << 20):
                if self.fault == "trickle" and len(data) > 1000:
                    self.connection.sendall(data[:-1000])
                    for byte in data[-1000:]:
                        time.sleep(0.5)
                        self.connection.sendall(bytes([byte]))
                    continue
                if self.fault == "cut":
                    self.connection.sendall(data[:-50])
                    break
                self.connection.sendall(data)
            self.connection.shutdown(socket.SHUT_RDWR)
