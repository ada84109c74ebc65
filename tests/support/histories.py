"""Seeded, valid request bodies in each wire format, and a checker of what providers require of them.

The checker reads the raw JSON and shares no code with the package.
"""

import base64
import json
import random

APIS = ("chat", "responses", "messages")
WORDS = (  # noqa: SIM905
    "the a of to and in is that for with read write test file error value return function module request "
    "src/app.py parse_config UserStore 404 naïve 数据 🙂"
).split()
SCHEMA = {"type": "object", "properties": {"command": {"type": "string"}}}
TOOLS = {
    "chat": [{"type": "function", "function": {"name": "run", "parameters": SCHEMA}}],
    "responses": [{"type": "function", "name": "run", "parameters": SCHEMA}, {"type": "custom", "name": "patch"}],
    "messages": [{"name": "run", "input_schema": SCHEMA}],
}


def prose(rng, words):
    return " ".join(rng.choices(WORDS, k=max(1, words)))


def raw_items(api, body):
    return body["input" if api == "responses" else "messages"]


def history(api, seed, *, turns=6, words=40, result_words=200, thinking=None, images=True, open_loop=None):
    """A request body of `turns` user turns. Turn n's typed message holds `FACT-n`.

    `thinking` (signed or encrypted reasoning) and `open_loop` (it ends in tool results) are random when None.
    """
    rng = random.Random(f"{api}:{seed}")
    thinking = rng.random() < 0.5 if thinking is None else thinking
    open_loop = rng.random() < 0.4 if open_loop is None else open_loop
    writer = {"chat": _Chat, "responses": _Responses, "messages": _Messages}[api](rng, thinking)
    body = writer.start(prose(rng, words))
    for turn in range(turns):
        last = turn == turns - 1
        writer.user(f"FACT-{turn} {prose(rng, rng.randint(1, words))}", images and rng.random() < 0.15)
        for _ in range(rng.randint(1, 3) * open_loop if last else rng.randint(0, 3)):
            calls = [
                (writer.new_id("call_"), prose(rng, rng.randint(1, words)), prose(rng, rng.randint(1, result_words)))
                for _ in range(rng.choice((1, 1, 2, 3)))
            ]
            writer.step(prose(rng, words // 4) if rng.random() < 0.5 else "", calls)
        if not last:
            writer.step(prose(rng, rng.randint(1, words)), [])
    return body | {"model": "coder", "tools": TOOLS[api]}


class _Writer:
    def __init__(self, rng, thinking):
        self.rng, self.thinking, self.items = rng, thinking, []

    def new_id(self, prefix):
        return prefix + self.rng.randbytes(10).hex()

    def base64(self, size):
        return base64.b64encode(self.rng.randbytes(size)).decode()

    def content(self, text, kind="text"):
        return text if self.rng.random() < 0.5 else [{"type": kind, "text": text}]

    def thought(self):
        return {"type": "thinking", "thinking": prose(self.rng, 8), "signature": self.base64(60)}


class _Chat(_Writer):
    def start(self, system):
        if self.rng.random() < 0.8:
            self.items.append({"role": self.rng.choice(("system", "developer")), "content": self.content(system)})
        return {"messages": self.items}

    def user(self, text, image):
        picture = {"type": "image_url", "image_url": {"url": "data:image/png;base64," + self.base64(600)}}
        content = [{"type": "text", "text": text}, picture] if image else self.content(text)
        self.items.append({"role": "user", "content": content})

    def step(self, text, calls):
        message = {"role": "assistant", "content": text or None}
        if self.thinking:
            message["thinking_blocks"] = [self.thought()]
        if calls:
            message["tool_calls"] = [
                {"id": id_, "type": "function", "function": {"name": "run", "arguments": json.dumps({"command": line})}}
                for id_, line, _ in calls
            ]
        self.items.append(message)
        self.items += [{"role": "tool", "tool_call_id": id_, "content": self.content(out)} for id_, _, out in calls]


class _Responses(_Writer):
    def start(self, system):
        if self.rng.random() < 0.5:
            return {"input": self.items, "instructions": system, "store": False}
        environment = "<environment_context>\n<cwd>/repo</cwd>\n</environment_context>"
        self.items += [
            {"type": "additional_tools", "role": "developer", "tools": TOOLS["responses"]},
            {"type": "message", "role": "developer", "content": [{"type": "input_text", "text": system}]},
            {"type": "message", "role": "user", "content": [{"type": "input_text", "text": environment}]},
        ]
        return {"input": self.items, "store": False}

    def user(self, text, image):
        picture = {"type": "input_image", "image_url": "data:image/png;base64," + self.base64(600)}
        content = [{"type": "input_text", "text": text}, picture] if image else self.content(text, "input_text")
        self.items.append({"role": "user", "content": content})

    def step(self, text, calls):
        if self.thinking:
            blob = "gAAAAA" + self.base64(60)
            self.items.append({"type": "reasoning", "id": self.new_id("rs_"), "summary": [], "encrypted_content": blob})
        if text:
            content = [{"type": "output_text", "text": text, "annotations": []}]
            self.items.append({"type": "message", "id": self.new_id("msg_"), "role": "assistant", "content": content})
        outputs = []
        for id_, line, out in calls:
            if self.rng.random() < 0.3:
                call = {"type": "custom_tool_call", "id": self.new_id("ctc_"), "name": "patch", "input": line}
            else:
                arguments = json.dumps({"command": line})
                call = {"type": "function_call", "id": self.new_id("fc_"), "name": "run", "arguments": arguments}
            self.items.append(call | {"call_id": id_})
            outputs.append(
                {"type": call["type"] + "_output", "call_id": id_, "output": self.content(out, "input_text")}
            )
        self.items += outputs


class _Messages(_Writer):
    def start(self, system):
        billing = {"type": "text", "text": "x-anthropic-billing-header: cc_version=2.1; cch=" + self.new_id("")}
        blocks = [billing, {"type": "text", "text": system, "cache_control": {"type": "ephemeral"}}]
        body = {"messages": self.items, "system": self.rng.choice((system, blocks)), "max_tokens": 4096}
        return body | ({"thinking": {"type": "enabled", "budget_tokens": 2048}} if self.thinking else {})

    def user(self, text, image):
        picture = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": self.base64(600)}}
        content = [picture, {"type": "text", "text": text}] if image else self.content(text)
        self.items.append({"role": "user", "content": content})
        if self.rng.random() < 0.15:
            self.items.append({"role": "system", "content": prose(self.rng, 10)})

    def step(self, text, calls):
        blocks = [self.thought()] if self.thinking else []
        blocks += [{"type": "text", "text": text}] if text else []
        blocks += [{"type": "tool_use", "id": id_, "name": "run", "input": {"command": line}} for id_, line, _ in calls]
        self.items.append({"role": "assistant", "content": blocks})
        results = [{"type": "tool_result", "tool_use_id": id_, "content": self.content(out)} for id_, _, out in calls]
        if results and self.rng.random() < 0.2:
            results.append({"type": "text", "text": "<system-reminder>Keep the list current.</system-reminder>"})
        if results:
            self.items.append({"role": "user", "content": results})


def problems(api, body):
    """Why a strict provider would refuse this body; empty if it would not."""
    items = raw_items(api, body)
    if not items:
        return ["the history is empty"]
    check = {"chat": _chat_problems, "responses": _responses_problems, "messages": _messages_problems}[api]
    return [*check(items), *_empty_content(items)]


def _blocks(item, kind=None):
    content = item.get("content")
    return [block for block in content if kind in (None, block["type"])] if isinstance(content, list) else []


def _is_json_object(text):
    try:
        return isinstance(json.loads(text), dict)
    except ValueError:
        return False


def _empty_content(items):
    for index, item in enumerate(items):
        if item.get("role") in ("user", "assistant") and not (item.get("content") or item.get("tool_calls")):
            yield f"{index}: empty message"
        if any(block.get("text") == "" for block in _blocks(item)):
            yield f"{index}: empty text block"


def _chat_problems(items):
    waiting, begun = set(), False
    for index, item in enumerate(items):
        if item["role"] == "tool":
            if item["tool_call_id"] not in waiting:
                yield f"{index}: result without a call"
            waiting.discard(item["tool_call_id"])
            continue
        if waiting:
            yield f"{index}: calls without results"
        if item["role"] in ("system", "developer") and begun:
            yield f"{index}: system message after the beginning"
        begun = begun or item["role"] not in ("system", "developer")
        calls = item.get("tool_calls") or []
        waiting = {call["id"] for call in calls}
        if not all(_is_json_object(call["function"]["arguments"]) for call in calls):
            yield f"{index}: arguments are not a JSON object"
    if waiting:
        yield "calls without results at the end"


def _responses_problems(items):
    waiting = set()
    for index, item in enumerate(items):
        kind, following = item.get("type", "message"), items[index + 1] if index + 1 < len(items) else {}
        if kind.endswith("_call"):
            waiting.add(item["call_id"])
        if kind == "function_call" and not _is_json_object(item["arguments"]):
            yield f"{index}: arguments are not a JSON object"
        if kind.endswith("_call_output"):
            if item["call_id"] not in waiting:
                yield f"{index}: result without a call"
            waiting.discard(item["call_id"])
        partnered = following.get("role") == "assistant" or following.get("type", "").endswith(("_call", "reasoning"))
        if kind == "reasoning" and not partnered:
            yield f"{index}: reasoning without its following item"
        wrong = "input_text" if item.get("role") == "assistant" else "output_text"
        if kind == "message" and (_blocks(item, wrong) or _blocks(item, "text")):
            yield f"{index}: wrong type of text part"
    if waiting:
        yield "calls without results"


def _messages_problems(items):
    if items[0]["role"] != "user":
        yield "the first message is not the user's"
    waiting = []
    for index, item in enumerate(items):
        results = _blocks(item, "tool_result")
        if sorted(block["tool_use_id"] for block in results) != sorted(waiting):
            yield f"{index}: results do not match the calls before them"
        if _blocks(item)[: len(results)] != results:
            yield f"{index}: results do not come first"
        calls = _blocks(item, "tool_use")
        if not all(isinstance(block["input"], dict) for block in calls):
            yield f"{index}: input is not an object"
        waiting = [block["id"] for block in calls]
    if waiting:
        yield "calls without results at the end"
