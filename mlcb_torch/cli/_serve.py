"""The keys `serve.*`: once the history is learned, answer requests over HTTP."""

import os
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlcb_torch._common.checks import whole_number
from mlcb_torch.cli._config.errors import check_keys

if TYPE_CHECKING:
    from mlcb_torch._run.signals import StopRequest
    from mlcb_torch.selector import Selector

TOKEN_VARIABLE = "MLCB_TOKEN"
_EXTRA = ("fastapi", "uvicorn", "prometheus_client")
_HOW_TO_GIVE_TOKEN = (
    f"Put one in the variable {TOKEN_VARIABLE}, or name its file in serve.token_file."
)
_KEYS_OF_SERVICE = ("batch_size", "max_wait", "max_requests", "max_age", "fsync")
_KEYS = ("port", "host", "token_file", "max_body", *_KEYS_OF_SERVICE)


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    from mlcb_torch.serving._service import check_limits

    if "token" in given:
        raise ValueError(
            f"A token is no setting, as those are written to the run's folder. {_HOW_TO_GIVE_TOKEN}"
        )
    check_keys("serve", given, _KEYS)
    whole = {k: int(v) for k, v in given.items() if isinstance(v, float) and v.is_integer()}
    keys = {**given, **whole}  # As in 1e6.
    if whole_number("serve.port", keys["port"], 0) > 65535:
        raise ValueError(f"serve.port must be at most 65535, got {keys['port']}.")
    if not isinstance(keys["host"], str) or not keys["host"]:
        raise ValueError(f"serve.host must be an address such as 127.0.0.1, got {keys['host']!r}.")
    whole_number("serve.max_body", keys["max_body"])
    check_limits("serve.", **{key: keys[key] for key in _KEYS_OF_SERVICE})
    return keys


class Server:
    """It holds the port from the start, and answers 503 until `serve` is called."""

    def __init__(self, keys: dict[str, Any], stack: ExitStack) -> None:
        from mlcb_torch.serving._app import Routes
        from mlcb_torch.serving._server import Guard, is_loopback, running

        host = keys["host"]
        if (token := _token(keys["token_file"])) is None and not is_loopback(host):
            raise ValueError(
                f"serve.host={host} can be reached from other machines, so it needs a token. "
                f"{_HOW_TO_GIVE_TOKEN}"
            )
        listener = stack.enter_context(_listener(host, keys["port"]))
        self._url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
        self._keys, self._http = keys, stack
        self._routes = Routes(keys["max_body"], has_token=token is not None)
        self._thread = stack.enter_context(running(Guard(self._routes, token), listener))

    def check(self, preprocessing: Mapping[str, Any]) -> None:
        if preprocessing["kind"] not in ("table", "text"):
            raise ValueError(
                "serve.port needs stream=table or stream=text, whose columns say what a request "
                "holds. For other data, see mlcb_torch.serving.Codec."
            )

    def serve(
        self,
        selector: "Selector",
        preprocessing: Mapping[str, Any],
        folder: Path,
        *,
        state: Mapping[str, Any] | None,
        save: Callable[[dict[str, Any]], object],
        checkpoint_seconds: float | None,
        stop: "StopRequest",
    ) -> None:
        """Serve until asked to stop. Then finish the calls under way, learn all labels and save."""
        from mlcb_torch.serving import Service

        self._routes.service = service = Service(
            selector,
            preprocessing,
            folder,
            **{key: self._keys[key] for key in _KEYS_OF_SERVICE},
            checkpoint_seconds=None if checkpoint_seconds == float("inf") else checkpoint_seconds,
            save=save,
            state=state,
        )
        print(
            f"Serving on {self._url}, as {self._url}/docs describes. Ctrl-C stops it.", flush=True
        )
        while stop.signal is None and self._thread.is_alive():
            time.sleep(0.1)
            stop.pass_on_postponed()  # The journal has all that a checkpoint would add.
        self._http.close()
        service.close()
        if stop.signal is None:
            raise RuntimeError("The HTTP server has ended by itself. All that it took is saved.")


@contextmanager
def listening(settings: Mapping[str, Any]) -> Iterator[Server]:
    """Raises at once for whatever would keep the run from serving once it has learned."""
    if absent := [name for name in _EXTRA if find_spec(name) is None]:
        raise ImportError(
            f"serve.port needs {', '.join(absent)}. Install the extra: "
            "pip install 'mlcb-torch[serve]'."
        )
    with ExitStack() as stack:
        yield Server(_checked(settings), stack)


def _token(file: str | None) -> str | None:
    """No message shows the token, or the file's name, which may be a token given by mistake."""
    try:
        token = (
            os.environ.get(TOKEN_VARIABLE, "")
            if file is None
            else Path(str(file)).expanduser().read_text("utf-8-sig", errors="replace")
        ).strip()
    except OSError as error:
        raise ValueError(f"serve.token_file cannot be read: {error.strerror}.") from None
    if not token and file is None:
        return None
    if not (token and token.isascii() and token.isprintable()):
        raise ValueError("The token must be one line of ASCII text. Try `openssl rand -hex 32`.")
    return token


def _listener(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise OSError(
            f"Cannot listen on {host}, port {port}: {error.strerror}. Stop what listens there, or "
            "choose another serve.port or serve.host."
        ) from None
    # Connections inherit this. Without it, an answer's body can wait 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
