"""Requests and replies of the three APIs, read with little work so that the proxies get the processor."""

import json
import time
from dataclasses import dataclass, field

import aiohttp

PATHS = {"chat": "/v1/chat/completions", "responses": "/v1/responses", "messages": "/v1/messages"}
SYSTEM = "You are a careful programmer."
RECALL_TOOL = "relay_recall"
REASONING = {
    "responses": {"reasoning": {"effort": "low"}, "include": ["reasoning.encrypted_content"]},
    "messages": {"thinking": {"type": "enabled", "budget_tokens": 1024}, "max_tokens": 1500},
}
_SCHEMA = {"type": "object", "properties": {"path": {"type": "string"}}}
READ_TOOL = {
    "chat": {"type": "function", "function": {"name": "read", "parameters": _SCHEMA}},
    "responses": {"type": "function", "name": "read", "parameters": _SCHEMA},
    "messages": {"name": "read", "input_schema": _SCHEMA},
}


@dataclass
class Reply:
    status: int | None = None
    headers: dict = field(default_factory=dict)
    text: str = ""
    id: str | None = None
    reasoning: list = field(default_factory=list)
    """The encrypted reasoning items or signed thinking blocks, which a client sends back."""
    shows_recall: bool = False
    finished: bool = False
    error: str = ""
    seconds: float = 0

    @property
    def actions(self):
        return self.headers.get("x-context-relay-action", "none").split(",")


def request_body(api, model, items, stream):
    if api == "chat":
        history = {"messages": [{"role": "system", "content": SYSTEM}, *items]}
    elif api == "responses":
        history = {"instructions": SYSTEM, "input": items}
    else:
        history = {"system": SYSTEM, "messages": items, "max_tokens": 500}
    return {"model": model, "stream": stream, **history}


def request_headers(key, session):
    headers = {"authorization": f"Bearer {key}", "content-type": "application/json"}
    return headers | ({"x-session-id": session} if session else {})


async def send(http, url, api, body, headers, *, leave_at_content=False):
    reply, data = Reply(), json.dumps(body).encode()
    began = time.perf_counter()
    try:
        async with http.post(url + PATHS[api], data=data, headers=headers) as response:
            reply.status, reply.headers = response.status, response.headers
            if response.status != 200:
                reply.error = await response.text()
            elif response.content_type != "text/event-stream":
                reply.shows_recall = RECALL_TOOL in (text := await response.text())
                _read_whole(reply, api, json.loads(text))
            else:
                async for line in response.content:
                    if line.startswith(b"data: {"):
                        reply.shows_recall |= RECALL_TOOL.encode() in line
                        _read_event(reply, json.loads(line[6:]))
                    if leave_at_content and reply.text:
                        response.close()
                        break
    except (aiohttp.ClientError, TimeoutError) as error:
        reply.error = reply.error or repr(error)
    reply.seconds = time.perf_counter() - began
    return reply


def _read_whole(reply, api, body):
    reply.id, reply.finished = body.get("id"), True
    if api == "chat":
        reply.text = body["choices"][0]["message"]["content"] or ""
    else:
        parts = body["content"] if api == "messages" else [p for i in body["output"] for p in i.get("content") or ()]
        reply.text = "".join(part.get("text", "") for part in parts)
        reply.reasoning = _reasoning_in(body.get("output") or body["content"])


def _reasoning_in(output):
    return [item for item in output if item["type"] in ("reasoning", "thinking")]


def _read_event(reply, event):
    kind = event.get("type")
    if event.get("error") or kind in ("error", "response.failed"):
        reply.error = json.dumps(event)
    elif kind == "response.output_text.delta":
        reply.text += event["delta"]
    elif kind == "response.output_item.done":
        reply.reasoning += _reasoning_in([event["item"]])
    elif kind == "content_block_start":
        reply.reasoning += _reasoning_in([event["content_block"]])
    elif kind == "content_block_delta":
        reply.text += event["delta"].get("text", "")
        for name in event["delta"].keys() & {"thinking", "signature"}:
            reply.reasoning[-1][name] = reply.reasoning[-1].get(name, "") + event["delta"][name]
    elif kind in ("response.completed", "message_stop"):
        reply.id, reply.finished = event.get("response", {}).get("id"), True
    for choice in event.get("choices") or ():
        reply.text += choice["delta"].get("content") or ""
        reply.finished |= bool(choice.get("finish_reason"))
