"""A proxy on loopback before an S3 server, which fails in the ways that S3 and networks do."""

import socket
import struct
import threading
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

ERROR = "500 InternalError"
# These come halfway through the body of a GET.
CUT, RESET, STALL = "closed", "reset", "stalled"
SILENCE = "no answer to a PUT"


class S3Proxy(ThreadingHTTPServer):
    """Each request whose path holds `only` takes the first of `faults`, where None stands for no fault."""

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.url = upstream.removeprefix("http://"), f"http://127.0.0.1:{self.server_port}"
        self.faults, self.only, self.closing = [], "", threading.Event()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def next_fault(self, request):
        applies = self.only in request.path and (request.command == "GET" or self.faults[:1] == [ERROR])
        return self.faults.pop(0) if applies and self.faults else None

    def server_close(self):
        self.closing.set()
        self.shutdown()
        super().server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"  # a PUT waits for its 100 Continue

    def handle_expect_100(self):
        if self.server.faults[:1] == [SILENCE]:
            self.server.closing.wait()
            return False
        del self.headers["Expect"]
        return super().handle_expect_100()

    def answer(self):
        self.close_connection = True
        sent, fault = (
            self.rfile.read(int(self.headers.get("Content-Length", 0))),
            self.server.next_fault(self),
        )
        if fault == ERROR:
            error = b"<Error><Code>InternalError</Code><Message>Please try again.</Message></Error>"
            status, headers, body = 500, {"Content-Length": len(error)}, error
        else:
            with closing(HTTPConnection(self.server.upstream)) as s3:
                s3.request(self.command, self.path, sent, self.headers)
                reply = s3.getresponse()
                status, headers, body = reply.status, reply.headers, reply.read()
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body if fault in (None, ERROR) else body[: len(body) // 2])
        if fault == STALL:
            self.server.closing.wait()
        if fault == RESET:
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()

    do_GET = do_HEAD = do_PUT = do_DELETE = answer
