"""The bodies of HTTP calls: read within limits, and described for the OpenAPI page."""

import asyncio
import json
from contextlib import suppress
from typing import Any

from fastapi import HTTPException, Request
from starlette.requests import ClientDisconnect

from mlcb_torch.serving._service import LONGEST_ID

DEEPEST = 8
_DISCARD_SECONDS = 0.5


async def read_pairs(request: Request, key: str, limit: int) -> tuple[list[tuple[Any, Any]], bool]:
    """The id and the value of `key` in each item of the body, and whether that is a list."""
    body = _parsed(await _read(request, limit))
    is_list = isinstance(body, list)
    for position, item in enumerate(items := body if is_list else [body]):
        where = f"[{position}] " if is_list else ""
        if not isinstance(item, dict):
            raise HTTPException(422, f'{where}body: must be an object with "id" and "{key}".')
        for name in ("id", key):
            if name not in item:
                raise HTTPException(422, f"{where}{name}: is missing.")
    return [(item["id"], item[key]) for item in items], is_list


def described(key: str, schema: dict[str, Any]) -> dict[str, Any]:
    """OpenAPI's words for a body that `read_pairs` reads."""
    id = {"type": ["string", "integer"], "minLength": 1, "maxLength": LONGEST_ID}
    item = {"type": "object", "required": ["id", key], "properties": {"id": id, key: schema}}
    either = {"oneOf": [item, {"type": "array", "items": item}]}
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": either}}}}


async def _read(request: Request, limit: int) -> bytearray:
    body, chunks = bytearray(), request.stream()
    if int(request.headers.get("content-length", 0)) <= limit:
        try:
            async for chunk in chunks:
                body += chunk
                if len(body) > limit:
                    break
            else:
                return body
        except ClientDisconnect:
            raise HTTPException(400, "body: was cut short.") from None
    # A client that is still sending would see a broken connection instead of the reason.
    if "expect" not in request.headers:
        with suppress(TimeoutError, ClientDisconnect):
            async with asyncio.timeout(_DISCARD_SECONDS):
                async for _ in chunks:
                    pass
    raise HTTPException(
        413,
        f"body: has more than {limit:,} bytes. Send less at once, or raise serve.max_body.",
        {"Connection": "close"},
    )


def _parsed(body: bytearray) -> Any:
    try:
        content = json.loads(body)
        is_too_deep = body.count(b"[") + body.count(b"{") > DEEPEST and _depth(content) > DEEPEST
    except RecursionError:
        is_too_deep = True
    except ValueError as error:
        raise HTTPException(400, f"body: is not JSON: {error}.") from None
    if is_too_deep:
        raise HTTPException(400, f"body: is nested more than {DEEPEST} deep.")
    return content


def _depth(value: Any) -> int:
    if not isinstance(value, (dict, list)):
        return 0
    return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)
