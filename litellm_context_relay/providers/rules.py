"""Which codes and phrases mean which fault. A new provider adds its words here."""

import re
from dataclasses import dataclass

from litellm_context_relay.core.records import Fault
from litellm_context_relay.providers.error_reply import ErrorReply


@dataclass(frozen=True, slots=True)
class Rule:
    fault: Fault
    codes: frozenset[str]
    opening: re.Pattern[str] | None
    """Counts at the start of a message, whatever the status. A 400 may quote the prompt further in."""
    phrase: re.Pattern[str] | None
    """Counts anywhere in a message, but only under one of `statuses`."""
    statuses: frozenset[int | None]

    def has_code(self, reply: ErrorReply) -> bool:
        return not self.codes.isdisjoint(reply.codes)

    def has_words(self, reply: ErrorReply) -> bool:
        phrase = self.phrase if reply.status in self.statuses else None
        return any(
            (self.opening and self.opening.match(message)) or (phrase and phrase.search(message))
            for message in reply.messages
        )


def _rule(
    fault: Fault,
    codes: str = "",
    openings: tuple[str, ...] = (),
    phrases: tuple[str, ...] = (),
    statuses: tuple[int | None, ...] = (),
) -> Rule:
    opening, phrase = (re.compile("|".join(patterns)) if patterns else None for patterns in (openings, phrases))
    return Rule(fault, frozenset(codes.split()), opening, phrase, frozenset(statuses))


# None is an error inside a stream, to which LiteLLM may also give a 500.
_REFUSED = (None, 400, 403, 404, 413, 422, 500)
_THROTTLED = (None, 402, 403, 429, 500)

# These repeat a name or value from the request, so nothing else that they seem to say may count.
ECHO = _rule(
    Fault.REQUEST,
    "unknown_parameter",
    openings=(r"invalid value: |unknown parameter|unrecognized request argument|invalid schema for",),
    phrases=(r"extra inputs are not permitted", r"does not match any of the expected tags"),
    statuses=(400, 422),
)
POLICY = _rule(
    Fault.REQUEST,
    "content_policy_violation content_filter responsibleaipolicyviolation invalid_prompt cyber_policy "
    "moderation_blocked contentpolicyviolationerror",
    phrases=(r"requires moderation", r"was flagged", r"content (filtering|management) policy", r"our safety system"),
    statuses=_REFUSED,
)
FOREIGN_STATE = _rule(
    Fault.FOREIGN_STATE,
    "previous_response_not_found invalid_encrypted_content",
    phrases=(
        r"(previous response|conversation|item) with id \S+ not found",  # OpenAI
        r"invalid `previous_response_id`",
        r"encrypted content.{0,300}(could not be (verified|decrypted)|did not match)",
        r"was provided without its required",
        r"^invalid '\S{1,60}(call_id|tool_calls\[\d+\]\.id|input\[\d+\]\.id)'",
        r"created under a different azure openai resource",
        r"invalid `(signature` in `thinking|data` in `redacted_thinking)` block",  # Anthropic
        r"bound to a different conversation",
        r"must start with a thinking block",
        r"tool_use(\.|_)id: string should match pattern",
        r"^file not found: file_",
        r"missing a thought_signature|(corrupted|invalid) thought signature|thought signature is not valid",  # Gemini
        r"cachedcontent not found|do not have permission to access the file",
    ),
    statuses=_REFUSED,
)
SPENT = _rule(
    Fault.SPENT,
    "insufficient_quota credit_balance_exhausted organization_spend_limit_exceeded project_spend_limit_exceeded "
    "organization_usage_limit_exceeded billing_hard_limit_reached billing_not_active "  # OpenAI
    "usage_limit_reached "  # Codex
    "billing_error enforced_spend_limit_reached "  # Anthropic
    "openrouter_key_limit openrouter_credits",
    openings=(
        r"your credit balance is too low",  # Anthropic
        r"you have reached your (specified )?(workspace )?api usage limits",
        r"you('re| are) out of extra usage",
        r"insufficient (balance|credits)",  # DeepSeek, OpenRouter
        r"key limit exceeded",
        r"billing hard limit has been reached",  # OpenAI
        r"you exceeded your current quota",
        r"the usage limit has been reached|you've hit your usage limit",  # Codex
        r"too many tokens per day",  # Bedrock
    ),
    phrases=(r"per[- ](day|week|month)\b", r"\((tpd|rpd)\)", r"\b(daily|weekly|monthly) (\w+ ){0,2}(limit|quota)"),
    statuses=_THROTTLED,
)
AUTH = _rule(
    Fault.AUTH,
    "invalid_api_key invalid_organization account_deactivated organization_deactivated model_not_found "  # OpenAI
    "deploymentnotfound "  # Azure
    "usage_not_included token_invalidated token_revoked token_expired deactivated_workspace "  # Codex
    "refresh_token_expired refresh_token_reused refresh_token_invalidated "
    "authentication_error "  # Anthropic
    "api_key_invalid unauthenticated "  # Gemini
    "accessdeniedexception expiredtokenexception unrecognizedclientexception "  # Bedrock
    "model_decommissioned invalid_model",  # Groq, Mistral
    openings=(
        r"(this|your) organization has been (disabled|deactivated|suspended)",
        r"this credential is only authorized for use with",
        r"api key (not valid|expired)|(incorrect|invalid) api key",
        r"user location is not supported",
        r"the \S+ model is not supported when using codex",
        r"unable to locate credentials|the security token included in the request is",
        # A model that this account lacks
        r"(the )?model:? \S+ (does not exist|(was |is )?not found)",
        r"model: \S+$",
        r"(publisher )?models?[/ ]\S+ (is|was) not found",
        r"the api deployment for this resource does not exist",
        r"the provided model identifier is invalid|you don't have access to the model",
        r"no endpoints found for|\S+ is not a valid model id|model not exist",
    ),
)
OVERLOAD = _rule(
    Fault.SERVER,
    "server_is_overloaded overloaded_error unavailable queue_exceeded 3505 service_tier_capacity_exceeded "
    "serviceunavailableexception modelnotreadyexception",
    openings=(r"resource exhausted\. please try again later",),  # Vertex's shared capacity
    phrases=(
        r"(^|is |currently )overloaded\b",
        r"is at capacity",
        r"service tier capacity exceeded",
        r"out of capacity",
    ),
    statuses=_THROTTLED,
)
THROTTLE = _rule(
    Fault.RATE_LIMIT,
    "rate_limit_exceeded rate_limit_error rate_limited too_many_requests_error token_quota_exceeded "
    "request_quota_exceeded resource_exhausted throttlingexception 429 1300 slow_down openrouter_in_flight_budget",
    openings=(r"too many (requests|tokens), please wait", r"rate limit (reached|exceeded)", r"\w+ per minute limit"),
)
OVERFLOW = _rule(
    Fault.OVERFLOW,
    "context_length_exceeded exceed_context_size_error model_context_window_exceeded request_too_large",
    phrases=(
        r"exceeds the context window",  # OpenAI, Codex
        r"input tokens exceed the configured limit",
        r"maximum context length",  # OpenAI chat, vLLM, DeepSeek, Mistral, OpenRouter
        r"prompt is too long|exceed context limit",  # Anthropic
        r"input token count.{0,40} exceeds the maximum",  # Gemini
        r"input is too long|too many input tokens",  # Bedrock
        r"reduce the length of the messages",  # Groq, Cerebras
        r"exceeds the available context size",  # llama.cpp
        r"longer than the (model's context|maximum model) length",  # SGLang, vLLM
        r"maximum prompt length is",  # xAI
    ),
    statuses=_REFUSED,
)

# The first match wins. Throttling comes before overflow: Bedrock and Cerebras say "too many tokens" about it.
RULES = (ECHO, POLICY, FOREIGN_STATE, SPENT, AUTH, OVERLOAD, THROTTLE, OVERFLOW)

INVALID_REQUEST_CODES = frozenset({"invalid_request_error", "invalid_argument", "validationexception"})
