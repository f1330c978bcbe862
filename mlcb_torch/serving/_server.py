"""The HTTP server: its socket, who may call it, and its thread."""

import functools
import hmac
import ipaddress
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import uvicorn
from fastapi.responses import JSONResponse

_OPEN_PATHS = ("/health", "/docs", "/openapi.json")
"""They show no data, and probes and browsers send no token."""
_DRAIN_SECONDS = 5


def is_loopback(host: str) -> bool:
    """Names are not looked up, as they may come to mean another address."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Guard:
    """With a token, callers must have it. Without one, no web page may call from a browser."""

    def __init__(self, app: Any, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        is_open = scope["path"] in _OPEN_PATHS
        refusal = None if is_open else self._refusal(dict(scope["headers"]))
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, headers: dict[bytes, bytes]) -> JSONResponse | None:
        if self._token is not None:
            scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
            is_right = hmac.compare_digest(given.strip(), self._token.encode())
            if is_right and scheme.lower() == b"bearer":
                return None
            detail = "Authorization: must be Bearer and the service's token."
            return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})
        host = headers.get(b"host", b"localhost")
        if _names_loopback(host) and headers.get(b"origin", b"//" + host).endswith(b"//" + host):
            return None
        detail = "Host or Origin: names another site. To be called so, the service needs a token."
        return JSONResponse({"detail": detail}, 403)


@contextmanager
def running(app: Any, listener: socket.socket) -> Iterator[threading.Thread]:
    """Serves in a thread. On leaving, it takes no new calls, and finishes those under way."""
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="error",  # Or any caller could fill the log.
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_DRAIN_SECONDS,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), name="mlcb http", daemon=True)
    thread.start()
    try:
        yield thread
    finally:
        server.should_exit = True
        thread.join()


@functools.lru_cache(maxsize=16)
def _names_loopback(host: bytes) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host.decode()}").hostname or "")
    except ValueError:
        return False
