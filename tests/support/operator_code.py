"""An operator's own guardrails and logger. The file is copied beside the proxy's config, which loads it."""

import asyncio
import json
import re
from pathlib import Path

from fastapi import HTTPException, Request
from litellm.integrations.custom_guardrail import CustomGuardrail
from litellm.integrations.custom_logger import CustomLogger
from litellm.proxy import proxy_server
from litellm.types.router import Deployment

from litellm_context_relay.proxy import entry
from litellm_context_relay.proxy.routers import strategy
from litellm_context_relay.relay import context

PAYLOADS = Path(__file__).with_name("payloads.jsonl")
A_PROMPT = "secret-text"


class Mask(CustomGuardrail):
    """Named `secret`, it turns SECRET-anything into MASKED-secret."""

    async def apply_guardrail(self, inputs, request_data, input_type, logging_obj=None):
        word, mask = rf"{self.guardrail_name.upper()}-\w+", f"MASKED-{self.guardrail_name}"
        return {**inputs, "texts": [re.sub(word, mask, text) for text in inputs.get("texts", ())]}


class Block(CustomGuardrail):
    """Named `post`, it refuses a text that holds BLOCK-post."""

    async def apply_guardrail(self, inputs, request_data, input_type, logging_obj=None):
        if any(f"BLOCK-{self.guardrail_name}" in text for text in inputs.get("texts", ())):
            if self.guardrail_name == "during":
                await asyncio.sleep(0.15)  # as a remote service would, it answers after the model
            raise HTTPException(400, f"Blocked by {self.guardrail_name}.")
        return inputs


class Accountant(CustomLogger):
    """Writes down what LiteLLM would put into its spend table."""

    async def async_log_success_event(self, kwargs, response_obj, start_time, end_time):
        with PAYLOADS.open("a") as file:
            print(json.dumps(kwargs["standard_logging_object"], default=str), file=file)


async def change_router(request: Request):
    """Does to the Router what the proxy does when settings or models change in its database."""
    for method, arguments in (await request.json()).items():
        if "deployment" in arguments:
            arguments = {"deployment": Deployment(**arguments["deployment"])}
        getattr(proxy_server.llm_router, method)(**arguments)


class Mistake(Exception):
    """Stands for a bug in the plugin."""


def break_for_some_requests(module, name):
    """Makes a function of the plugin raise if one of its arguments holds BREAK-`name`."""
    working = getattr(module, name)

    def broken(*args, **kwargs):
        if any(isinstance(arg, dict) and f"BREAK-{name}" in str(arg.get("user")) for arg in args):
            raise Mistake(A_PROMPT)
        return working(*args, **kwargs)

    setattr(module, name, broken)


break_for_some_requests(strategy, "relayed_combo")
break_for_some_requests(context, "read")
break_for_some_requests(entry, "may_bring_credential")
accountant = Accountant()
proxy_server.app.add_api_route("/change-router", change_router, methods=["POST"])
