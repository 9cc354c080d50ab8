"""Loopback stand-ins for NOAA's buckets. Import the fixtures into a conftest or a test module."""

import re
import socket
import threading
from http.server import ThreadingHTTPServer
from pathlib import Path

import pytest
import requests
from gcp_storage_emulator.server import RequestHandler
from gcp_storage_emulator.storage import Storage

from spde2.data.goes import schedule


class Emulator:
    """gcp-storage-emulator behind a threaded server that logs requests and can misbehave.

    `faults` lists what happens to the next downloads: "error" (HTTP 503), "cut" (the connection
    closes early) or "garbled". `before_download` is called with no arguments ahead of each.
    """

    def __init__(self):
        self.storage = Storage(use_memory_fs=True)
        self.requests, self.faults = [], []
        self.before_download = lambda: None
        self.port, self.server = 0, None
        self.start()

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def start(self):
        """Start, or come back on the same port with the same files."""
        self.server = _Server(("127.0.0.1", self.port), lambda *a: _Handler(self, *a))
        self.port = self.server.server_address[1]
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        if self.server is not None:
            self.server.shutdown()
            self.server.server_close()
            self.server = None

    def upload(self, path, name=None):
        """File an ABI file under the bucket and the key that its name implies."""
        name = name or Path(path).name
        product, satellite = re.match(r"OR_(.+?)-M\d+(?:C\d\d)?_G(\d+)", name).groups()
        bucket = f"gcp-public-data-goes-{satellite}"
        key = f"{schedule.folder(product, schedule.scan_start(name))}/{name}"
        with requests.Session() as session:
            session.trust_env = False
            if self.storage.get_bucket(bucket) is None:
                session.post(f"{self.url}/storage/v1/b", json={"name": bucket}).raise_for_status()
            session.post(
                f"{self.url}/upload/storage/v1/b/{bucket}/o",
                params={"uploadType": "media", "name": key},
                headers={"Content-Type": "application/octet-stream"},
                data=Path(path).read_bytes(),
            ).raise_for_status()

    @property
    def downloads(self):
        return [path for path in self.requests if path.startswith("/download/")]


class _Server(ThreadingHTTPServer):
    request_queue_size = 64


class _Handler(RequestHandler):
    def __init__(self, emulator, *args):
        self.emulator = emulator
        super().__init__(emulator.storage, *args)

    def do_GET(self):
        self.emulator.requests.append(self.path)
        if not self.path.startswith("/download/"):
            return super().do_GET()
        self.emulator.before_download()
        if not self.emulator.faults:
            return super().do_GET()
        fault = self.emulator.faults.pop(0)
        bucket, key = re.search(r"/b/(.+?)/o/([^?]+)", self.path).groups()
        content = self.storage.get_file(bucket, requests.utils.unquote(key))
        self.send_response(503 if fault == "error" else 200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if fault == "cut" else content[::-1])


@pytest.fixture
def gcs_emulator(monkeypatch):
    """An empty emulator that this process and its children use in place of Google's service."""
    emulator = Emulator()
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", emulator.url)
    yield emulator
    emulator.stop()


@pytest.fixture
def dead_bucket(monkeypatch):
    """A loopback port of our own that refuses connections, until the test calls `listen`."""
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{port.getsockname()[1]}")
        yield port
