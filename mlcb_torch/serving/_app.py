"""A service's routes."""

import json
import time
from collections.abc import Awaitable
from typing import Any

from fastapi import FastAPI, HTTPException, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST

from mlcb_torch import AllExpertsFailedError
from mlcb_torch._storage.journal import ConflictError
from mlcb_torch.serving._bodies import described, read_pairs
from mlcb_torch.serving._gatherer import Gatherer
from mlcb_torch.serving._metrics import Metrics
from mlcb_torch.serving._service import Service

_LABEL_REFUSALS = {
    "unknown": (404, "id: there is no such request. It was never answered, or has expired."),
    "conflict": (409, "label: the request has another label already, which stands."),
}
_SCALAR = {"type": ["string", "number", "boolean", "null"]}
_EITHER_REFUSES = {
    400: "The body is not JSON, or is nested too deeply.",
    413: "The body is too large.",
    422: "A field will not do. Nothing has changed.",
    503: "Try again later.",
}


class Routes:
    """An ASGI application. It answers 503 until it is given its `service`."""

    def __init__(self, max_body: int, has_token: bool) -> None:
        self.service: Service | None = None
        self._max_body = max_body
        self._metrics = Metrics(lambda: self._ready().status())
        self._predictions = Gatherer(lambda requests: self._ready().predict_many(requests))
        self._labels = Gatherer(lambda labels: self._ready().label_many(labels))
        self._busiest = {"/predict": self.predict, "/label": self.label}
        self._app = app = FastAPI(title="mlcb", version="1", redoc_url=None)
        app.post(
            "/predict",
            openapi_extra=described(
                "features", {"type": "object", "additionalProperties": _SCALAR}
            ),
            responses=_responses({409: "The id was used for other features."}),
        )(self.predict)
        app.post(
            "/label",
            openapi_extra=described("label", _SCALAR),
            responses=_responses(
                {207: "Some of the list are unknown or in conflict. The others are kept."}
                | dict(_LABEL_REFUSALS.values())
            ),
        )(self.label)
        app.get("/health")(self.health)
        app.get("/status")(self.status)
        app.get("/metrics", response_class=Response)(self.metrics)
        if has_token:
            app.openapi()["security"] = [{"token": []}]
            schemes = {"token": {"type": "http", "scheme": "bearer"}}
            app.openapi().setdefault("components", {})["securitySchemes"] = schemes

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        """The busiest routes need nothing of FastAPI's dispatch, which costs a third of a call."""
        route = self._busiest.get(scope["path"]) if scope["method"] == "POST" else None
        app = self._app if route is None else await route(Request(scope, receive))
        await app(scope, receive, send)

    async def predict(self, request: Request) -> Response:
        """Answer a request, or a list of them, with `{id, prediction, expert, probabilities}`."""
        return await self._timed("/predict", self._predict(request))

    async def label(self, request: Request) -> Response:
        """Give a request its label, or a list of them theirs. A retry counts once."""
        return await self._timed("/label", self._label(request))

    async def health(self) -> Response:
        """200 once requests are answered, and 503 while the history is being learned."""
        self._ready()
        return _json({"status": "serving"})

    def status(self) -> Response:
        """The counts of requests and labels, any problems, and the leaderboard."""
        return _json(self._ready().status())

    def metrics(self) -> Response:
        """The status and the times of calls, as Prometheus text."""
        return Response(self._metrics.text(), media_type=CONTENT_TYPE_LATEST)

    def _ready(self) -> Service:
        if self.service is None:
            raise HTTPException(503, "The history is still being learned.", {"Retry-After": "1"})
        return self.service

    async def _predict(self, request: Request) -> Response:
        requests, is_list = await read_pairs(request, "features", self._max_body)
        answers = await self._predictions.call(requests)
        return _json(answers if is_list else answers[0])

    async def _label(self, request: Request) -> Response:
        labels, is_list = await read_pairs(request, "label", self._max_body)
        outcomes = await self._labels.call(labels)
        items = [{"id": id, "outcome": how} for (id, _), how in zip(labels, outcomes, strict=True)]
        if is_list:
            return _json(items, 200 if _LABEL_REFUSALS.keys().isdisjoint(outcomes) else 207)
        if outcomes[0] in _LABEL_REFUSALS:
            code, detail = _LABEL_REFUSALS[outcomes[0]]
            return _json(items[0] | {"detail": detail}, code)
        return _json(items[0])

    async def _timed(self, route: str, work: Awaitable[Response]) -> Response:
        start = time.perf_counter()
        try:
            response = await work
        except HTTPException as refusal:
            response = _json({"detail": refusal.detail}, refusal.status_code, refusal.headers)
        except ValueError as error:
            response = _json(
                {"detail": str(error)}, 409 if isinstance(error, ConflictError) else 422
            )
        except (OSError, AllExpertsFailedError) as error:
            response = _json({"detail": str(error)}, 503, {"Retry-After": "1"})
        self._metrics.observe(route, response.status_code, time.perf_counter() - start)
        return response


def _json(content: Any, code: int = 200, headers: Any = None) -> Response:
    """In ASCII, so that whatever text a caller sent can be sent back."""
    return Response(json.dumps(content) + "\n", code, headers, "application/json")


def _responses(own: dict[int, str]) -> dict[int | str, dict[str, Any]]:
    return {code: {"description": text} for code, text in sorted((_EITHER_REFUSES | own).items())}
