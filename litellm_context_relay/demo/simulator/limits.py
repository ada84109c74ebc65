"""Refuses a request that is more than its account can take."""

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.demo.simulator.errors import ProviderError, canned
from litellm_context_relay.demo.simulator.model import ModelInput
from litellm_context_relay.demo.simulator.settings import SimulatorSettings

UNLIMITED_OUTPUT = 65_536


def check_route(settings: SimulatorSettings, api: Api, size: int) -> None:
    """What a server refuses before it reads the body, which has `size` bytes."""
    if settings.chat_only and api != "chat":
        raise ProviderError(404, "Not Found", body={"detail": "Not Found"})
    if settings.max_bytes is not None and size > settings.max_bytes:
        raise ProviderError(413, "Request exceeds the maximum allowed number of bytes.", "request_too_large")


def check_abilities(settings: SimulatorSettings, body: Json, prompt: ModelInput) -> None:
    images, most = prompt.images, settings.max_images
    if images and most == 0:
        raise ProviderError(400, "This model does not support image input.")
    if most is not None and images > most:
        raise ProviderError(400, f"The request contains {images} images, exceeding the maximum of {most}.")
    wish = next((name for name in ("reasoning_effort", "reasoning", "thinking") if body.get(name)), None)
    if wish and not settings.takes_reasoning and body[wish] != {"type": "disabled"}:
        message = f"Unsupported parameter: '{wish}' is not supported with this model."
        raise ProviderError(400, message, code="unsupported_parameter")
    asked, affordable = prompt.output_limit or UNLIMITED_OUTPUT, settings.affordable_output
    if affordable is not None and asked > affordable:
        message = f"You requested up to {asked} tokens, but can only afford {affordable}."
        raise ProviderError(402, f"This request requires more credits, or fewer max_tokens. {message}")


def check_size(settings: SimulatorSettings, api: Api, tokens: int, output: int | None) -> None:
    window, most = settings.window, settings.max_output
    if window is not None and tokens > window:
        if settings.overflow_error:
            raise canned(settings.overflow_error)
        messages = {
            "chat": f"This model's maximum context length is {window} tokens. However, you requested {tokens} tokens.",
            "responses": "Your input exceeds the context window of this model. Please adjust your input.",
            "messages": f"prompt is too long: {tokens} tokens > {window} maximum",
        }
        raise ProviderError(400, messages[api], code="context_length_exceeded")
    if output is None:
        return
    if most is not None and output > most:
        if api == "messages":
            raise ProviderError(
                400, f"max_tokens: {output} > {most}, which is the maximum allowed number of output tokens"
            )
        limit = f"This model supports at most {most} completion tokens, whereas you provided {output}."
        raise ProviderError(400, f"max_tokens is too large: {output}. {limit}", code="invalid_value")
    if window is not None and settings.shared_window and tokens + output > window:
        if api == "messages":
            raise ProviderError(
                400, f"input length and `max_tokens` exceed context limit: {tokens} + {output} > {window}"
            )
        limit = f"This model's maximum context length is {window} tokens and your request has {tokens} input tokens"
        raise ProviderError(400, f"'max_tokens' or 'max_completion_tokens' is too large: {output}. {limit}")
