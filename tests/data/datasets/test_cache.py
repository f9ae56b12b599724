"""Downloads, from a server on loopback."""

import hashlib
import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from torch_gtsp.data import InputError
from torch_gtsp.data.datasets import cache, cache_folder

BODY = b"From To Volume\n1 2 3\n" * 500
FILE = cache.Upstream("roads/a.tntp", "owner/repo/commit/a.tntp", hashlib.sha256(BODY).hexdigest())


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        fault = self.server.fault
        if fault == "no answer":
            return
        busy = fault == "busy" or (fault == "busy twice" and len(self.server.asked) <= 2)
        self.send_response(503 if busy else 404 if fault == "gone" else 200)
        self.send_header("Content-Length", str(len(BODY)))
        self.end_headers()
        self.wfile.write({"cut": BODY[:100], "changed": BODY.lower()}.get(fault, BODY))

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.fault = [], None
        monkeypatch.setattr(cache, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(cache, "_RETRY_SECONDS", (0, 0, 0))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("GTSP_DATA", str(tmp_path))
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_a_file_is_downloaded_once(server, tmp_path):
    assert FILE.fetch() == FILE.fetch() == tmp_path / "roads" / "a.tntp"
    assert FILE.fetch().read_bytes() == BODY
    assert server.asked == ["/owner/repo/commit/a.tntp"]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("cut", "cut"),
        ("no answer", "failed"),
        ("changed", "wrong checksum"),
        ("gone", "404"),
        ("busy", "503"),
    ],
)
def test_a_failed_download_says_what_to_put_where_and_leaves_nothing(
    server, tmp_path, fault, cause
):
    server.fault = fault
    with pytest.raises(InputError, match=cause) as raised:
        FILE.fetch()
    assert f"/owner/repo/commit/a.tntp\nand save it as {tmp_path}/roads/a.tntp" in str(raised.value)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    server.fault = None
    assert FILE.fetch().read_bytes() == BODY


def test_only_a_busy_server_is_asked_again(server):
    server.fault = "busy twice"
    (path := FILE.fetch()).unlink()
    server.fault = "gone"
    with pytest.raises(InputError):
        FILE.fetch()
    assert (len(server.asked), path.exists()) == (4, False)


@pytest.mark.parametrize("umask", [0o002, 0o077])
def test_a_download_follows_the_umask(server, umask):
    earlier = os.umask(umask)
    try:
        assert FILE.fetch().stat().st_mode & 0o777 == 0o666 & ~umask
    finally:
        os.umask(earlier)


def test_a_damaged_copy_stays_until_a_good_one_has_come(server):
    (path := FILE.fetch()).write_bytes(b"mine")
    server.fault = "cut"
    with pytest.raises(InputError, match="damaged"):
        FILE.fetch()
    assert path.read_bytes() == b"mine"
    server.fault = None
    assert FILE.fetch().read_bytes() == BODY


def test_a_full_cache_may_be_relative_and_is_not_written_to(server, tmp_path, monkeypatch):
    path = FILE.fetch()
    changed = path.parent.stat().st_mtime_ns
    monkeypatch.chdir(tmp_path.parent)
    monkeypatch.setenv("GTSP_DATA", tmp_path.name)
    assert (cache_folder(), FILE.fetch()) == (tmp_path, path)
    assert (path.parent.stat().st_mtime_ns, len(server.asked)) == (changed, 1)


def test_a_cache_that_cannot_be_written_is_explained(server, tmp_path):
    (tmp_path / "roads").touch()
    with pytest.raises(InputError, match="can't be written"):
        FILE.fetch()
