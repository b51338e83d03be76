"""Stops a job at an exact point from the outside, by delaying one of its writes on the way to S3."""

import re
import socket
import threading
from contextlib import suppress
from urllib.parse import urlsplit

_PUT = re.compile(rb"PUT (/[^ ?]*)\S* HTTP/1\.1\r\n")


class Gate:
    """A relay in front of the S3 server. `written` and `held` are the paths of the writes that it saw."""

    def __init__(self, endpoint):
        self._server = ("127.0.0.1", urlsplit(endpoint).port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self.written, self.held = [], []
        self._pattern, self._spare, self._dropping = None, 0, False
        self._opened = threading.Event()
        _in_background(self._accept)

    def hold(self, pattern, after=0):
        """Let `after` writes to matching paths through, and keep the later ones waiting."""
        self.held, self._opened = [], threading.Event()
        self._pattern, self._spare = pattern, after

    def release(self):
        self._pattern = None
        self._opened.set()

    def close(self):
        """The writes that are waiting never arrive."""
        self._dropping = True
        self._opened.set()
        _hang_up(self._listener)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                _in_background(self._serve, self._listener.accept()[0])

    def _serve(self, client):
        with client, suppress(OSError), socket.create_connection(self._server) as server:
            for each in (client, server):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            answers = _in_background(_copy, server, client, lambda _: True)
            _copy(client, server, self._admits)
            answers.join()

    def _admits(self, chunk):
        # A client waits for each answer before it asks again, so a request always begins a chunk.
        if request := _PUT.match(chunk):
            path = request[1].decode()
            if self._pattern and re.search(self._pattern, path):
                self._spare -= 1
                if self._spare < 0:
                    self.held.append(path)
                    self._opened.wait()
            if not self._dropping:
                self.written.append(path)
        return not self._dropping


def _copy(source, target, admits):
    with suppress(OSError):
        while (chunk := source.recv(1 << 16)) and admits(chunk):
            target.sendall(chunk)
    _hang_up(source)
    _hang_up(target)


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _in_background(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread
