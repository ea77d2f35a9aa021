"""Downloads, from a stand-in for the hub on this machine's loopback address."""

import hashlib
import http.server
import threading

import pytest

import zo_l2l_jax as zo

constants = pytest.importorskip("huggingface_hub.constants")
files = pytest.importorskip("zo_l2l_jax.models.hub.files")

_CONTENT = {"config.json": b'{"architecture": "x"}', "model.safetensors": b"1", "own.py": b"2"}


class _Hub(http.server.BaseHTTPRequestHandler):
    """Serves the repository a/b, or, once `server.hangs` is set, never answers."""

    def do_HEAD(self):
        self.server.requests.append(self.path)
        if self.server.hangs:
            self.server.closing.wait()
            return b""
        content = _CONTENT.get(self.path.split("/")[-1]) if self.path.startswith("/a/b/") else None
        self.send_response(200 if content else 404)
        self.send_header("X-Repo-Commit", "c" * 40)
        self.send_header("ETag", hashlib.sha1(content or b"").hexdigest())
        self.send_header("Content-Length", str(len(content or b"")))
        self.end_headers()
        return content or b""

    def do_GET(self):
        self.wfile.write(self.do_HEAD())

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(tmp_path, monkeypatch):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Hub) as server:
        server.requests, server.hangs, server.closing = [], False, threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        address = f"http://127.0.0.1:{server.server_port}"
        template = address + "/{repo_id}/resolve/{revision}/{filename}"
        monkeypatch.setattr(constants, "ENDPOINT", address)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        monkeypatch.setattr(constants, "HF_HUB_ETAG_TIMEOUT", 10**6)
        yield server
        server.closing.set()
        server.shutdown()


def test_only_config_and_weights_are_fetched_and_then_serve_offline(hub, monkeypatch):
    fetched = files.fetch("a/b")
    assert {path.name for path in fetched.folder.iterdir()} == {"config.json", "model.safetensors"}
    hub.hangs = True
    monkeypatch.setattr(files, "_ANSWER_SECONDS", 0.1)
    assert files.fetch("a/b") == fetched


def test_a_name_that_cannot_be_fetched_is_refused_after_one_request(hub, monkeypatch):
    with pytest.raises(zo.InputError, match="no model of that name"):
        files.fetch("a/typo")
    with pytest.raises(zo.InputError, match="neither a folder nor a name"):
        files.fetch("./no/such/folder")
    hub.hangs = True
    monkeypatch.setattr(files, "_ANSWER_SECONDS", 0.1)
    with pytest.raises(zo.InputError, match="cannot be reached"):
        files.fetch("a/b")
    assert sum("/resolve/" in request for request in hub.requests) <= 2
