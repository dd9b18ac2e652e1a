"""moto's S3 on loopback, one request at a time: it tests a condition and then writes with no lock around the two."""

import io
import logging
import threading

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server
from werkzeug.wsgi import get_input_stream


def serialised(app):
    lock = threading.Lock()

    def serve(environ, start_response):
        # Outside the lock, so that a stalled or killed client holds nobody up.
        environ["wsgi.input"] = io.BytesIO(get_input_stream(environ).read())
        with lock:
            return list(app(environ, start_response))

    return serve


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, serialised(create_backend_app("s3")), threaded=True)
    print(f"listens on http://127.0.0.1:{server.port}", flush=True)
    server.serve_forever()
