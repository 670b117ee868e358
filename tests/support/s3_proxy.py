"""A loopback proxy in front of the test's own S3 server, which can answer with errors instead."""

import http.client
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from support.loopback import HOST


@contextmanager
def s3_proxy(endpoint, fault):
    """Yields storage options. `fault(method, path)` gives (status, S3 code), or None to pass."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if failure := fault(self.command, self.path):
                status, code = failure
                content = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
                headers = [("Content-Length", str(len(content)))]
            else:
                upstream = http.client.HTTPConnection(urlsplit(endpoint).netloc)
                sent = {k: v for k, v in self.headers.items() if k.lower() != "expect"}
                upstream.request(self.command, self.path, body, sent)
                answer = upstream.getresponse()
                status, headers, content = answer.status, answer.getheaders(), answer.read()
                upstream.close()
            self.send_response_only(status)
            for name, value in headers:
                self.send_header(name, value)
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(content)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    server = ThreadingHTTPServer((HOST, 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield {"endpoint_url": f"http://{HOST}:{server.server_port}"}
    finally:
        server.shutdown()
        server.server_close()
