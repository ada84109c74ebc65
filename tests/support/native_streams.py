"""Streams in formats that the simulator does not speak, and a strict provider on loopback that sends them."""

import base64
import json
import struct
import threading
import zlib
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

AWS, SSE, LINES = "application/vnd.amazon.eventstream", "text/event-stream", "application/x-ndjson"
JSON_STREAM = "application/stream+json"


def aws_frame(name, payload):
    fields = {":event-type": name, ":content-type": "application/json", ":message-type": "event"}
    headers = b"".join(
        bytes([len(key)]) + key.encode() + struct.pack(">BH", 7, len(value)) + value.encode()
        for key, value in fields.items()
    )
    lengths = struct.pack(">II", 16 + len(headers) + len(payload), len(headers))
    frame = lengths + struct.pack(">I", zlib.crc32(lengths)) + headers + payload
    return frame + struct.pack(">I", zlib.crc32(frame))


def line(event):
    return json.dumps(event).encode() + b"\n"


def sse(event):
    return b"data: " + line(event) + b"\n"


def converse(event):
    ((name, fields),) = event.items()
    return aws_frame(name, json.dumps(fields | {"p": "abcdef"}).encode())


def invoke(event):
    return aws_frame("chunk", json.dumps({"bytes": base64.b64encode(json.dumps(event).encode()).decode()}).encode())


def sagemaker(event):
    """A part may end anywhere in an event."""
    return b"".join(aws_frame("PayloadPart", part) for part in (sse(event)[:20], sse(event)[20:]))


@dataclass(frozen=True)
class Format:
    content_type: str
    encode: object
    opening: list
    content: dict
    """An event that says "Hello."."""
    ending: list
    """Its first event is the provider's own ending."""
    model: str = ""
    path: str = ""
    field: str = ""
    """What a request's path ends with, and a field that its body must have."""

    def stream(self, parts):
        """The first so many of opening, content and ending."""
        return b"".join(self.encode(e) for part in (self.opening, [self.content], self.ending)[:parts] for e in part)


USAGE = {"usage": {"inputTokens": 9, "outputTokens": 2, "totalTokens": 11}, "metrics": {"latencyMs": 1}}
CONVERSE = (
    [{"messageStart": {"role": "assistant"}}],
    {"contentBlockDelta": {"contentBlockIndex": 0, "delta": {"text": "Hello."}}},
    [{"messageStop": {"stopReason": "end_turn"}}, {"metadata": USAGE}],
)
MESSAGE = {"id": "msg_1", "type": "message", "role": "assistant", "model": "claude", "content": []}
CLAUDE = (
    [
        {"type": "message_start", "message": MESSAGE | {"usage": {"input_tokens": 9, "output_tokens": 1}}},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
    ],
    {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": "Hello."}},
    [
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": 2}},
        {"type": "message_stop"},
    ],
)
TOKENS = (
    [],
    {"token": {"id": 1, "text": "Hello."}, "generated_text": None, "details": None},
    [{"token": {"id": 2, "text": ""}, "generated_text": "Hello.", "details": None}],
)
DONE = {"model": "qwen3", "done": True, "done_reason": "stop", "prompt_eval_count": 9, "eval_count": 2}
INVOKE = "/invoke-with-response-stream"
SONNET = "anthropic.claude-sonnet-4-5-20250929-v1:0"


def ollama(text, **more):
    return {"model": "qwen3", "message": {"role": "assistant", "content": text, **more}, "done": False}


def openai_chunk(text, reason=None):
    choice = {"index": 0, "delta": {"content": text}, "finish_reason": reason}
    return {"id": "one", "object": "chat.completion.chunk", "created": 1, "choices": [choice]}


# fmt: off
FORMATS = {
    "converse": Format(AWS, converse, *CONVERSE, f"bedrock/converse/{SONNET}", "/converse-stream", "messages"),
    "invoke claude": Format(AWS, invoke, *CLAUDE, f"bedrock/invoke/{SONNET}", INVOKE, "anthropic_version"),
    "invoke nova": Format(AWS, invoke, *CONVERSE, "bedrock/invoke/amazon.nova-pro-v1:0", INVOKE, "messages"),
    "invoke llama": Format(AWS, invoke, [], {"generation": "Hello.", "stop_reason": None},
                           [{"generation": "", "stop_reason": "stop"}],
                           "bedrock/invoke/meta.llama3-8b-instruct-v1:0", INVOKE, "prompt"),
    "invoke mistral": Format(AWS, invoke, [], {"outputs": [{"text": "Hello.", "stop_reason": None}]},
                             [{"outputs": [{"text": "", "stop_reason": "stop"}]}],
                             "bedrock/invoke/mistral.mistral-7b-instruct-v0:2", INVOKE, "prompt"),
    "invoke titan": Format(AWS, invoke, [], {"outputText": "Hello.", "completionReason": None},
                           [{"outputText": "", "completionReason": "FINISH"}],
                           "bedrock/invoke/amazon.titan-text-express-v1", INVOKE, "inputText"),
    "ollama chat": Format(LINES, line, [ollama("")], ollama("Hello."), [ollama("") | DONE],
                          "ollama_chat/qwen3", "/api/chat", "messages"),
    "ollama generate": Format(LINES, line, [], {"model": "qwen3", "response": "Hello.", "done": False},
                              [DONE | {"response": ""}], "ollama/qwen3", "/api/generate", "prompt"),
    "cohere": Format(JSON_STREAM, line, [{"type": "message-start", "delta": {"message": {"role": "assistant"}}}],
                     {"type": "content-delta", "index": 0, "delta": {"message": {"content": {"text": "Hello."}}}},
                     [{"type": "message-end", "delta": {"finish_reason": "COMPLETE"}}],
                     "cohere_chat/command-a-03-2025", "", "messages"),
    "cohere v1": Format(JSON_STREAM, line, [{"is_finished": False, "event_type": "stream-start"}],
                        {"is_finished": False, "event_type": "text-generation", "text": "Hello."},
                        [{"is_finished": True, "event_type": "stream-end", "finish_reason": "COMPLETE"}],
                        "cohere_chat/v1/command-r", "", "message"),
    "sagemaker chat": Format(AWS, sagemaker, [], openai_chunk("Hello."), [openai_chunk("", "stop")]),
    "sagemaker": Format(AWS, sagemaker, *TOKENS),
    # For most model names, LiteLLM would try to download a chat template.
    "predibase": Format(SSE, sse, *TOKENS, "predibase/wizardlm/wizardcoder", "/generate_stream", "inputs"),
    "watsonx": Format(SSE, sse, [], {"results": [{"generated_text": "Hello.", "stop_reason": "not_finished"}]},
                      [{"results": [{"generated_text": "", "stop_reason": "eos_token"}]}]),
    "oci": Format(SSE, sse, [], {"index": 0, "message": {"role": "ASSISTANT", "content": [{"text": "Hello."}]}},
                  [{"finishReason": "stop"}]),
}
# fmt: on


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        provider, body = self.server, json.loads(self.rfile.read(int(self.headers["content-length"])))
        if self.path.endswith("/api/show"):  # LiteLLM asks Ollama about the model
            return self.answer(200, "application/json", b"{}")
        provider.received.append(body)
        if not (self.path.endswith(provider.format.path) and provider.format.field in body):
            return self.answer(404, "application/json", line({"message": f"No such call: {self.path}"}))
        return self.answer(200, provider.format.content_type, provider.reply)

    def answer(self, status, content_type, data):
        """The body ends where the connection does, so that HTTP itself sees no cut."""
        self.send_response(status)
        self.send_header("content-type", content_type)
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


class NativeProvider(ThreadingHTTPServer):
    """Has its address from the start, since a proxy's config is made from the tests' markers."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler, bind_and_activate=False)
        self.server_bind()
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.format, self.reply, self.received = None, b"", []

    @contextmanager
    def serving(self):
        self.server_activate()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        yield self
        self.shutdown()
