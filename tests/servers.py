"""An S3 server and a web server for the tests, both on loopback."""

import http.server
import os
import re
import shutil
import socket
import sys
import threading
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import pytest

from tests.processes import eventually, free_port, started

KEY, SECRET = "dummy-key", "dummy-secret"


@contextmanager
def s3_server(folder):
    """MinIO, with a bucket called ``bucket``. Gives the ``storage_options`` that reach it."""
    program = shutil.which("minio", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    if program is None:
        pytest.skip("there is no minio; `make s3-server` installs it")
    s3fs, port = pytest.importorskip("s3fs"), free_port()
    settings = [f"MINIO_ROOT_USER={KEY}", f"MINIO_ROOT_PASSWORD={SECRET}"]
    settings += ["MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_CALLHOME_ENABLE=off"]
    command = ["env", *settings, program, "server", "data", "--certs-dir", "certs", "--quiet"]
    endpoint = {"endpoint_url": f"http://127.0.0.1:{port}", "region_name": "us-east-1"}
    options = {"key": KEY, "secret": SECRET, "client_kwargs": endpoint}

    def has_bucket():
        with suppress(OSError):
            socket.create_connection(("127.0.0.1", port)).close()
            s3fs.S3FileSystem(**options).mkdir("bucket")
            return True

    with started([*command, "--address", f"127.0.0.1:{port}"], folder):
        assert eventually(has_bucket), (folder / "log").read_text()
        yield options


class _Handler(http.server.SimpleHTTPRequestHandler):
    """Below ``/ranges/`` it serves the same files, and honours requests for a slice."""

    def log_message(self, *_):
        pass

    def translate_path(self, path):
        return super().translate_path(path.removeprefix("/ranges"))

    def do_GET(self):
        file = Path(self.translate_path(self.path))
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not (asked and self.path.startswith("/ranges/") and file.is_file()):
            with suppress(ConnectionError):
                super().do_GET()
            return
        data = file.read_bytes()[int(asked[1]) : int(asked[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)


@contextmanager
def web_server(folder):
    """Gives the URL of ``folder``."""
    handler = partial(_Handler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
