"""An S3 server on loopback whose replies a test chooses. It keeps whole objects in memory."""

import hashlib
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class ScriptedS3(ThreadingHTTPServer):
    """Each request whose method is in `failing` takes the next (status, code, message) of `failures`.

    It puts only keys that start with `writable`. Like many servers other than AWS's, it refuses
    an upload that ends in a checksum trailer.
    """

    def __init__(self, certificate=None, key=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.objects, self.failures, self.failing = {}, [], {"PUT"}
        self.writable = "/"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate, key)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.endpoint = f"{'https' if certificate else 'http'}://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def _serve(self):
        server = self.server
        if "x-amz-trailer" in self.headers:
            self.close_connection = True
            return self._fail(400, "InvalidArgument", "checksum trailers are not supported")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if server.failures and self.command in server.failing:
            return self._fail(*server.failures.pop(0))
        if self.command == "PUT" and not self.path.startswith(server.writable):
            return self._fail(403, "AccessDenied", "Access Denied")
        if self.command == "HEAD" and self.path.strip("/").count("/") == 0:
            return self._reply(200, b"")
        if self.command == "PUT":
            server.objects[self.path] = body
            return self._reply(200, b"")
        if self.path not in server.objects:
            return self._fail(404, "NoSuchKey", "no such key")
        return self._reply(200, server.objects[self.path])

    do_GET = do_HEAD = do_PUT = _serve

    def _fail(self, status, code, message):
        error = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>"
        self._reply(status, error.encode() if code else b"")

    def _reply(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", f'"{hashlib.md5(body).hexdigest()}"')
        if self.close_connection:
            self.send_header("Connection", "close")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, *_):
        pass
