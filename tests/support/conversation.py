"""One conversation, held through the official SDKs on any of the three APIs."""

import base64
import json
import random
import re
import struct
import zlib
from dataclasses import dataclass, field
from functools import cache

import anthropic
import openai

SYSTEM = "You are a careful coding assistant."
PATHS = {"chat": "/v1/chat/completions", "responses": "/v1/responses", "messages": "/v1/messages"}
FILE_SCHEMA = {"type": "object", "properties": {"path": {"type": "string"}}}
READ_TOOL = {
    "chat": {"type": "function", "function": {"name": "read_file", "parameters": FILE_SCHEMA}},
    "responses": {"type": "function", "name": "read_file", "parameters": FILE_SCHEMA},
    "messages": {"name": "read_file", "input_schema": FILE_SCHEMA},
}
WORDS = ["time", "line", "value", "table", "order", "state", "point", "group", "case", "list", "field", "path", "row"]


def picture(api, seed=0, side=8):
    """A content part that holds a PNG of noise, of about `3 * side * side` bytes."""
    data = base64.b64encode(png(seed, side)).decode()
    if api == "messages":
        return {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": data}}
    url = f"data:image/png;base64,{data}"
    return (
        {"type": "image_url", "image_url": {"url": url}} if api == "chat" else {"type": "input_image", "image_url": url}
    )


def png(seed=0, side=8):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    noise = random.Random(seed)
    pixels = zlib.compress(b"".join(b"\0" + noise.randbytes(3 * side) for _ in range(side)))
    header = struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", pixels) + chunk(b"IEND", b"")


def text_part(api, text):
    return {"type": "input_text" if api == "responses" else "text", "text": text}


def prose(tokens, seed=0):
    """Text of `tokens` tokens that holds no names or sentences."""
    return " ".join(random.Random(seed).choices(WORDS, k=tokens))


@cache
def openai_client(url, key):
    http = openai.DefaultHttpxClient(trust_env=False, verify=False)  # Plain HTTP: loading certificates is wasted time.
    return openai.OpenAI(base_url=f"{url}/v1", api_key=key, max_retries=0, timeout=90, http_client=http)


@cache
def anthropic_client(url, key):
    http = anthropic.DefaultHttpxClient(trust_env=False, verify=False)
    return anthropic.Anthropic(base_url=url, api_key=key, max_retries=0, timeout=90, http_client=http)


@dataclass
class Reply:
    status: int = 0
    """0 if the client gave up before any headers came."""
    headers: dict = field(default_factory=dict, repr=False)
    finished: bool = False
    """The reply came whole, with its terminal event."""
    text: str = ""
    error: str = ""
    """The error's body, or what broke the stream."""
    id: str | None = field(default=None, repr=False)
    output: list = field(default_factory=list, repr=False)
    """What a client adds to its history."""
    usage: dict = field(default_factory=dict, repr=False)
    events: list = field(default_factory=list, repr=False)

    @property
    def account(self):
        """The short name of the account that wrote a finished reply, by the provider's own word."""
        found = re.fullmatch(r"Answered by (?:.*\.)?(.+)\.", self.text)
        return found[1] if found and self.finished else None

    @property
    def actions(self):
        return {action.strip() for action in self.headers["x-context-relay-action"].split(",")} - {"none"}

    @property
    def reason(self):
        return self.headers["x-context-relay-reason"]

    @property
    def input_tokens(self):
        return self.usage.get("prompt_tokens") or self.usage["input_tokens"]

    @property
    def error_fields(self):
        return json.loads(self.error)["error"]


class Conversation:
    """Keeps the history as a client does. Every attribute may be changed between turns.

    `fields` go into each request's body as they are. With `chained`, a Responses conversation sends only what is new,
    with `previous_response_id`. `session=None` sends no id.
    """

    def __init__(
        self, url, key, model, api="chat", stream=False, *, session="main", system=SYSTEM, headers=None, **fields
    ):
        self.url, self.key, self.model, self.api, self.stream = url, key, model, api, stream
        self.system = system
        self.headers = ({"x-session-id": session} if session else {}) | (headers or {})
        self.chained = fields.pop("chained", False)
        self.timeout = fields.pop("timeout", 90)
        self.fields = fields
        self.items = []
        self._rounds = 0

    def user(self, content):
        self.items.append({"role": "user", "content": content})
        return self

    def assistant(self, text):
        self.items.append({"role": "assistant", "content": text})
        return self

    def tool_call(self, call_id, path):
        """Adds the assistant's call of `read_file`, and offers that tool from now on."""
        self.fields.setdefault("tools", [READ_TOOL[self.api]])
        function = {"name": "read_file", "arguments": json.dumps({"path": path})}
        if self.api == "chat":
            item = {"role": "assistant", "tool_calls": [{"id": call_id, "type": "function", "function": function}]}
        elif self.api == "responses":
            item = {"type": "function_call", "call_id": call_id, **function}
        else:
            block = {"type": "tool_use", "id": call_id, "name": "read_file", "input": {"path": path}}
            item = {"role": "assistant", "content": [block]}
        self.items.append(item)
        return self

    def tool_result(self, call_id, text):
        if self.api == "messages":
            return self.user([{"type": "tool_result", "tool_use_id": call_id, "content": text}])
        if self.api == "chat":
            self.items.append({"role": "tool", "tool_call_id": call_id, "content": text})
        else:
            self.items.append({"type": "function_call_output", "call_id": call_id, "output": text})
        return self

    def work(self, rounds, *, said=1000, read=0):
        """Adds past rounds of work, and returns the marker word that the assistant said in each.

        In a round the assistant says `said` tokens, after reading `read` tokens of `src/part_N.py`.
        """
        markers = []
        for n in range(self._rounds, self._rounds + rounds):
            self.user(f"Take step {n}.")
            if read:
                self.tool_call(f"call_{n}", f"src/part_{n}.py").tool_result(f"call_{n}", prose(read, -n - 1))
            markers.append(f"FACT-{n:03}")
            self.assistant(f"{markers[-1]} {prose(said, n)}")
        self._rounds += rounds
        return markers

    def body(self):
        if self.api == "chat":
            system = [{"role": "system", "content": self.system}] if self.system else []
            body = {"messages": system + self.items}
        elif self.api == "responses":
            body = {"input": list(self.items), **({"instructions": self.system} if self.system else {})}
        else:
            body = {
                "messages": list(self.items),
                "max_tokens": 2048,
                **({"system": self.system} if self.system else {}),
            }
        return {"model": self.model, **body, **({"stream": True} if self.stream else {}), **self.fields}

    def say(self, content="Carry on."):
        """One user turn. A turn that fails is taken back, so that it can be said again."""
        reply = self.user(content).send()
        if not reply.finished:
            self.items.pop()
        return reply

    def send(self, *, leave_at_first_text=False):
        """Sends the history as it stands, and adds a finished reply to it. Errors are returned, not raised."""
        reply = Reply()
        self.ask(reply, leave_at_first_text)
        if reply.finished and self.chained:
            self.items, self.fields["previous_response_id"] = [], reply.id
        elif reply.finished:
            self.items += reply.output
        return reply

    def ask(self, reply, leave_at_first_text):
        """Makes the request, and fills `reply` in."""
        try:
            raw = self._post()
            reply.status, reply.headers = raw.status_code, dict(raw.headers)
            if self.stream:
                with raw.parse() as stream:
                    read_stream(self.api, _until_broken(stream, reply), reply, leave_at_first_text)
            else:
                read_whole(self.api, raw.parse().to_dict(warnings=False), reply)
        except (openai.APIError, anthropic.APIError) as error:
            response = None if reply.status else getattr(error, "response", None)
            reply.finished, reply.error = False, str(error) if response is None else response.text
            if response is not None:
                reply.status, reply.headers = response.status_code, dict(response.headers)

    def _post(self):
        # The history goes in `extra_body`, which the SDKs send without their slow walk over every item.
        options = {"model": self.model, "extra_body": self.body(), "extra_headers": self.headers}
        options |= {"timeout": self.timeout, **({"stream": True} if self.stream else {})}
        if self.api == "chat":
            return openai_client(self.url, self.key).chat.completions.with_raw_response.create(messages=[], **options)
        if self.api == "responses":
            return openai_client(self.url, self.key).responses.with_raw_response.create(**options)
        messages = anthropic_client(self.url, self.key).messages
        return messages.with_raw_response.create(messages=[], max_tokens=1, **options)


def _until_broken(stream, reply):
    try:
        for event in stream:
            yield event.to_dict(warnings=False)
    except Exception as error:  # The SDKs let their HTTP library's own errors through.
        reply.error = repr(error)


def read_stream(api, events, reply, leave_at_first_text):
    whole, fold = {}, {"chat": _fold_chat, "responses": _fold_responses, "messages": _fold_messages}[api]
    for event in events:
        reply.events.append(event)
        fold(whole, event, reply)
        if leave_at_first_text and reply.text:
            return
    if reply.finished and not reply.error:
        read_whole(api, whole, reply)
    else:
        reply.finished = False


def read_whole(api, whole, reply):
    reply.finished, reply.id, reply.usage = True, whole["id"], whole.get("usage") or {}
    if api == "chat":
        message = whole["choices"][0]["message"]
        kept = ("content", "tool_calls", "thinking_blocks", "reasoning_content")
        reply.output = [{"role": "assistant", **{name: message[name] for name in kept if message.get(name)}}]
        reply.text = message.get("content") or ""
    elif api == "responses":
        reply.output = [_without_nulls(item) for item in whole["output"]]
        parts = [part for item in reply.output if item["type"] == "message" for part in item["content"]]
        reply.text = "".join(part.get("text") or "" for part in parts)
    else:
        blocks = [_without_nulls(block) for block in whole["content"] if block.get("text") != ""]
        reply.output = [{"role": "assistant", "content": blocks}]
        reply.text = "".join(block.get("text", "") for block in blocks)


def _without_nulls(item):
    return {name: value for name, value in item.items() if value is not None}


def _fold_chat(whole, chunk, reply):
    message = whole.setdefault("choices", [{"message": {}}])[0]["message"]
    whole.update(id=chunk["id"], usage=chunk.get("usage") or whole.get("usage"))
    for choice in chunk["choices"]:
        reply.text += choice["delta"].get("content") or ""
        message["content"] = reply.text
        if thought := choice["delta"].get("reasoning_content"):
            message["reasoning_content"] = message.get("reasoning_content", "") + thought
        for part in choice["delta"].get("tool_calls") or []:
            calls = message.setdefault("tool_calls", [])
            if part.get("id"):
                function = {"name": part["function"]["name"], "arguments": ""}
                signed = {"extra_content": part["extra_content"]} if part.get("extra_content") else {}
                calls.append({"id": part["id"], "type": "function", "function": function, **signed})
            calls[-1]["function"]["arguments"] += part["function"].get("arguments") or ""
        reply.finished |= bool(choice.get("finish_reason"))


def _fold_responses(whole, event, reply):
    if event["type"] == "response.output_text.delta":
        reply.text += event["delta"]
    elif event["type"] == "response.completed":
        whole.update(event["response"])
        reply.finished = True
    elif event["type"] in ("response.failed", "error"):
        reply.error = json.dumps(event.get("response", event))


def _fold_messages(whole, event, reply):
    if event["type"] == "message_start":
        whole.update(event["message"], content=[])
    elif event["type"] == "content_block_start":
        whole["content"].append(dict(event["content_block"]))
    elif event["type"] == "content_block_delta":
        block = whole["content"][event["index"]]
        if "citation" in event["delta"]:
            block["citations"] = [*(block.get("citations") or []), event["delta"]["citation"]]
        for name in event["delta"].keys() - {"type", "citation"}:
            block[name] = (block.get(name) or "") + event["delta"][name]
        reply.text += event["delta"].get("text", "")
    elif event["type"] == "content_block_stop" and "partial_json" in (block := whole["content"][event["index"]]):
        block["input"] = json.loads(block.pop("partial_json") or "{}")
    elif event["type"] == "message_delta":
        whole["usage"] = whole["usage"] | _without_nulls(event["usage"])
    reply.finished |= event["type"] == "message_stop"
