"""A loopback proxy that counts requests, and answers some with scripted faults."""

import socket
import socketserver
import threading
import time
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote

_SLOW_DOWN = b"<Error><Code>SlowDown</Code><Message>Reduce your request rate.</Message></Error>"


class Request(NamedTuple):
    method: str
    path: str
    query: str
    time: float


class Proxy(socketserver.ThreadingTCPServer):
    """`script(request)` may wait, and returns None to pass it on, or "slow down", "drop" or "cut"."""

    daemon_threads, request_queue_size = True, 256

    def __init__(self, upstream, delay=0.0):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.upstream, self.delay, self.requests = upstream, delay, []
        self.script = lambda request: None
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
    disable_nagle_algorithm, cutting = True, False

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
        self.server.requests.append(request := Request(method, unquote(path), unquote(query), time.monotonic()))
        fault = self.server.script(request)
        time.sleep(self.server.delay)
        if fault == "slow down":
            self.wfile.write(
                b"HTTP/1.1 503 Slow Down\r\nConnection: close\r\nContent-Length: %d\r\n\r\n" % len(_SLOW_DOWN)
            )
            self.wfile.write(_SLOW_DOWN * (method != "HEAD"))
        if fault in ("slow down", "drop"):
            return False
        self.cutting = fault == "cut"
        upstream.sendall(b"".join(head))
        length = sum(int(line.split(b":")[1]) for line in head if line.lower().startswith(b"content-length:"))
        upstream.sendall(self.rfile.read(length))
        return True

    def _answer(self, upstream):
        with suppress(OSError):
            while data := upstream.recv(1 << 20):
                if self.cutting:
                    self.connection.sendall(data[:-50])
                    break
                self.connection.sendall(data)
            self.connection.shutdown(socket.SHUT_RDWR)
