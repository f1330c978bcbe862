"""A service's routes."""

import json
import time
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
_DESCRIPTION = (
    "A refusal has a `detail` that says why, and changes nothing: 400 for a body that is not JSON, "
    "413 for one too large, 422 for a bad field, and 503 if the call should be tried again later."
)


class Routes:
    """An ASGI application. It answers 503 until it is given its `service`."""

    def __init__(self, max_body: int, has_token: bool) -> None:
        self.service: Service | None = None
        self._max_body = max_body
        self._metrics = Metrics(lambda: self._ready().status())
        self._predictions = Gatherer(lambda requests: self._ready().predict_many(requests))
        self._labels = Gatherer(lambda labels: self._ready().label_many(labels))
        self._busiest = {"/predict": self.predict, "/label": self.label}
        self._app = app = FastAPI(title="mlcb", description=_DESCRIPTION, redoc_url=None)
        features = {"type": "object", "additionalProperties": _SCALAR}
        app.post("/predict", openapi_extra=described("features", features))(self.predict)
        app.post("/label", openapi_extra=described("label", _SCALAR))(self.label)
        app.get("/health")(self.health)
        app.get("/status")(self.status)
        app.get("/metrics", response_class=Response)(self.metrics)
        if has_token:
            app.openapi()["security"] = [{"token": []}]
            schemes = {"token": {"type": "http", "scheme": "bearer"}}
            app.openapi().setdefault("components", {})["securitySchemes"] = schemes

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        """The busiest routes need nothing of FastAPI's dispatch, which costs a third of a call."""
        if scope["method"] != "POST" or (path := scope["path"]) not in self._busiest:
            await self._app(scope, receive, send)
            return
        start = time.perf_counter()
        try:
            response = await self._busiest[path](Request(scope, receive))
        except HTTPException as refusal:
            response = _json({"detail": refusal.detail}, refusal.status_code, refusal.headers)
        except ConflictError as error:
            response = _json({"detail": str(error)}, 409)
        except ValueError as error:
            response = _json({"detail": str(error)}, 422)
        except (OSError, AllExpertsFailedError) as error:
            response = _json({"detail": str(error)}, 503, {"Retry-After": "1"})
        self._metrics.observe(path, response.status_code, time.perf_counter() - start)
        await response(scope, receive, send)

    async def predict(self, request: Request) -> Response:
        """Answer a request, or a list of them, with `{id, prediction, expert, probabilities}`.

        An id that was used for other features gets 409.
        """
        requests, is_list = await read_pairs(request, "features", self._max_body)
        answers = await self._predictions.call(requests)
        return _json(answers if is_list else answers[0])

    async def label(self, request: Request) -> Response:
        """Give a request its label, or a list of them theirs. A retry counts once.

        An unknown id gets 404, and a changed label 409. A list with some of those gets 207.
        """
        labels, is_list = await read_pairs(request, "label", self._max_body)
        outcomes = await self._labels.call(labels)
        items = [{"id": id, "outcome": how} for (id, _), how in zip(labels, outcomes, strict=True)]
        if is_list:
            return _json(items, 200 if _LABEL_REFUSALS.keys().isdisjoint(outcomes) else 207)
        if outcomes[0] in _LABEL_REFUSALS:
            code, detail = _LABEL_REFUSALS[outcomes[0]]
            return _json(items[0] | {"detail": detail}, code)
        return _json(items[0])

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


def _json(content: Any, code: int = 200, headers: Any = None) -> Response:
    """In ASCII, so that whatever text a caller sent can be sent back."""
    return Response(json.dumps(content) + "\n", code, headers, "application/json")
