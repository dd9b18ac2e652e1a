"""A web server on loopback for a folder's files."""

import hashlib
import re
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from urllib.parse import unquote, urlsplit

from tests.support.proxy import serving


@contextmanager
def static_host(folder, *, ranges=True, etags=True, tls=None):
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self):
            path = folder / unquote(urlsplit(self.path).path).lstrip("/")
            if not path.is_file():
                return self.reply(404, b"no such file", {})
            data = path.read_bytes()
            headers = {"ETag": f'"{hashlib.sha1(data).hexdigest()}"'} if etags else {}
            if etags and self.headers["If-None-Match"] == headers["ETag"]:
                return self.reply(304, b"", headers)
            span = ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
            if not span:
                return self.reply(200, data, headers)
            first, last = int(span[1]), min(int(span[2]), len(data) - 1)
            if first > last:
                return self.reply(416, b"", {})
            self.reply(206, data[first : last + 1], {**headers, "Content-Range": f"bytes {first}-{last}/{len(data)}"})

        def reply(self, status, data, headers):
            self.send_response(status)
            for name, value in {**headers, "Content-Length": len(data)}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(data)

        def log_message(self, *_):
            pass

    with serving(Handler, tls) as server:
        yield server
