"""Refuses a request that is more than its account can take."""

from litellm_context_relay.core.records import Api
from litellm_context_relay.demo.simulator.accounts import SimulatedAccount
from litellm_context_relay.demo.simulator.errors import ProviderError


def check_size(account: SimulatedAccount, api: Api, tokens: int, output: int | None) -> None:
    window, most = account.settings.window, account.settings.max_output
    if window is not None and tokens > window:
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
    if window is not None and account.settings.shared_window and tokens + output > window:
        if api == "messages":
            raise ProviderError(
                400, f"input length and `max_tokens` exceed context limit: {tokens} + {output} > {window}"
            )
        limit = f"This model's maximum context length is {window} tokens and your request has {tokens} input tokens"
        raise ProviderError(400, f"'max_tokens' or 'max_completion_tokens' is too large: {output}. {limit}")
