"""Errors in the formats that providers send, each with what it means. A new provider adds a row here."""

import json
from dataclasses import dataclass, field
from datetime import datetime

from litellm_context_relay.core.records import Failure, Fault

NOW = datetime.fromisoformat("2026-12-10T12:00:00Z").timestamp()
HOUR = 3600
UNIFIED = "anthropic-ratelimit-unified-"


@dataclass
class Case:
    name: str
    """Starts with LiteLLM's name for the provider."""
    status: int | None
    body: object
    fault: Fault
    wait: float | None = None
    headers: dict = field(default_factory=dict)
    stated: dict = field(default_factory=dict)

    @property
    def provider(self):
        return self.name.partition(":")[0]

    @property
    def expected(self):
        return Failure(self.fault, self.status, self.wait and NOW + self.wait, **self.stated)


def openai(message, code=None, kind="invalid_request_error", **more):
    return {"error": {"message": message, "type": kind, "param": None, "code": code, **more}}


def anthropic(message, kind="invalid_request_error", **more):
    return {"type": "error", "error": {"type": kind, "message": message, **more}}


def google(code, status, message, *details):
    return {"error": {"code": code, "message": message, "status": status, "details": list(details)}}


def gemini_quota(quota_id, delay):
    violation = {"@type": "type.googleapis.com/google.rpc.QuotaFailure", "violations": [{"quotaId": quota_id}]}
    retry = {"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": delay}
    return google(429, "RESOURCE_EXHAUSTED", "You exceeded your current quota, check your plan.", violation, retry)


def openrouter(code, message, **metadata):
    return {"error": {"code": code, "message": message, "metadata": metadata}}


def counters(bucket, limit, remaining, reset=None):
    values = {"limit": limit, "remaining": remaining, "reset": reset}
    return {f"x-ratelimit-{name}-{bucket}": str(value) for name, value in values.items() if value is not None}


def spent(name, status, body, wait=None, headers=None):
    return Case(name, status, body, Fault.SPENT, wait, headers or {})


def throttled(name, body, wait=None, headers=None, status=429):
    return Case(name, status, body, Fault.RATE_LIMIT, wait, headers or {})


def overflow(name, body, limit=None, size=None, status=400):
    return Case(name, status, body, Fault.OVERFLOW, stated={"limit": limit, "size": size})


def no_room(name, body, limit, size):
    stated = {"limit": limit, "size": size, "max_output": limit - size, "shared_window": True}
    return Case(name, 400, body, Fault.OUTPUT_LIMIT, stated=stated)


def too_much_output(name, body, limit):
    return Case(name, 400, body, Fault.OUTPUT_LIMIT, stated={"limit": limit, "max_output": limit})


WINDOW = "This model's maximum context length is 8192 tokens."
TPM = "Request too large for gpt-4o in organization org-1 on tokens per min (TPM): Limit 30000, Requested 45000."
TPD = "Rate limit reached for model `m` on tokens per day (TPD): Limit 500, Used 490, Requested 20. Try again in 7m12s."
AZURE = "Requests to the Chat Operation have exceeded token rate limit of your tier. Please retry after {} seconds."
CODEX_FULL = {
    "x-codex-primary-used-percent": "100",
    "x-codex-primary-window-minutes": "300",
    "x-codex-primary-reset-after-seconds": "600",
    "x-codex-secondary-used-percent": "100",
    "x-codex-secondary-window-minutes": "10080",
    "x-codex-secondary-reset-after-seconds": "90000",
}
FREE_DAY = {"X-RateLimit-Limit": "50", "X-RateLimit-Remaining": "0", "X-RateLimit-Reset": f"{(NOW + HOUR) * 1000:.0f}"}
LIMITED = anthropic("Error", "rate_limit_error")

# fmt: off
LIMITS = [
    throttled("openai:minute", openai("Rate limit reached. Please try again in 1.5s.", "rate_limit_exceeded"), 1.5),
    throttled("openai:wait beats refill", openai("Wait"), 2, {"retry-after": "2", **counters("tokens", 9, 0, "6m0s")}),
    throttled("openai:refill", openai("Wait"), 20, counters("tokens", 9, 0, "20s")),
    throttled("openai:http date", openai("Wait"), 30, {"Retry-After": "Thu, 10 Dec 2026 12:00:30 GMT"}),
    throttled("openai:zero wait", openai("Wait"), None, {"retry-after": "0"}),
    throttled("openai:ramp", openai("Slow down", "slow_down", "rate_limit_error")),
    spent("openai:long wait", 429, openai("Wait"), 5 * HOUR, {"retry-after": "18000"}),
    spent("openai:code", 429, openai("No.", "insufficient_quota"), headers=counters("tokens", 9, 9, "1s")),
    spent("openai:type", 429, openai("No.", None, "insufficient_quota")),
    spent("openai:project", 429, openai("No.", "project_spend_limit_exceeded")),
    spent("openai:hard limit", 400, openai("Billing hard limit has been reached", "billing_hard_limit_reached")),
    Case("openai:too large", 429, openai(TPM, "rate_limit_exceeded"), Fault.OVER_ALLOWANCE,
         stated={"limit": 30000, "size": 45000}),
    throttled("azure:words", {"error": {"code": "429", "message": AZURE.format(7)}}, 7),
    throttled("azure:milliseconds", {"error": {"code": "429"}}, 0.25, {"retry-after-ms": "250", "retry-after": "1"}),
    throttled("azure:a day", {"error": {"code": "429", "message": AZURE.format(86400)}}, 60, {"retry-after": "86400"}),
    spent("chatgpt:resets at", 429, openai("Out", None, "usage_limit_reached", resets_at=NOW + HOUR), HOUR),
    spent("chatgpt:resets in", 429, openai("Out", None, "usage_limit_reached", resets_in_seconds=90), 90),
    spent("chatgpt:the later of two full windows", 429, openai("Out"), 90000, CODEX_FULL),
    throttled("anthropic:minute", anthropic("This request would exceed your rate limit", "rate_limit_error"), 9,
              {"retry-after": "9", "x-should-retry": "true"}),
    spent("anthropic:credit", 400, anthropic("Your credit balance is too low to access the Anthropic API.")),
    spent("anthropic:workspace", 400, anthropic("You have reached your specified workspace API usage limits. "
                                                "You will regain access on 2026-12-11 at 00:00 UTC."), 12 * HOUR),
    spent("anthropic:spend limit", 429, anthropic("No", "rate_limit_error",
          details={"error_code": "enforced_spend_limit_reached"}), (21 * 24 + 12) * HOUR),
    spent("anthropic:billing", 402, anthropic("No", "billing_error")),
    spent("anthropic:subscription", 429, LIMITED, HOUR,
          {f"{UNIFIED}5h-status": "rejected", f"{UNIFIED}5h-reset": f"{NOW + HOUR:.0f}"}),
    spent("anthropic:model family", 429, LIMITED, HOUR,
          {f"{UNIFIED}7d_oi-status": "rejected", f"{UNIFIED}7d_oi-reset": f"{NOW + HOUR:.0f}"}),
    Case("anthropic:one beta needs credits", 429, LIMITED, Fault.UNSUPPORTED,
         headers={f"{UNIFIED}overage-disabled-reason": "out_of_credits"}),
    Case("anthropic:bare 429", 429, LIMITED, Fault.REQUEST, headers={"x-should-retry": "true"}),
    throttled("gemini:minute", gemini_quota("GenerateRequestsPerMinutePerProjectPerModel-FreeTier", "36s"), 36),
    spent("gemini:day", 429, gemini_quota("GenerateRequestsPerDayPerProjectPerModel-FreeTier", "36s"), 20 * HOUR),
    spent("groq:tokens a day", 429, openai(TPD, "rate_limit_exceeded", "tokens"), 432),
    spent("groq:requests a day", 429, openai("Wait"), 2 * HOUR, counters("requests", 1000, 0, "2h0m0s")),
    Case("groq:too large", 413, openai(TPM.replace("min", "minute"), "rate_limit_exceeded"), Fault.OVER_ALLOWANCE,
         stated={"limit": 30000, "size": 45000}),
    spent("cerebras:day", 429, {"message": "Tokens per day limit exceeded - too many tokens processed.",
                                "code": "token_quota_exceeded"}, 33011.5, counters("tokens-day", 9, 0, 33011.5)),
    throttled("cerebras:minute", {"message": "Tokens per minute limit exceeded - too many tokens processed.",
                                  "code": "token_quota_exceeded"}),
    throttled("mistral:minute", {"message": "Rate limit exceeded", "code": "1300"}),
    spent("mistral:month", 429, {"message": "Rate limit exceeded", "code": "1300"}, None,
          counters("tokens-month", 9, 0)),
    spent("openrouter:day", 429, openrouter(429, "Rate limit exceeded: free-models-per-day", headers=FREE_DAY), HOUR),
    spent("openrouter:key", 402, openrouter(402, "No", limit_source="openrouter_key_limit")),
    throttled("openrouter:in flight", openrouter(402, "Wait", limit_source="openrouter_in_flight_budget"), 3,
              {"retry-after": "3"}, status=402),
    throttled("bedrock:tokens", {"message": "Too many tokens, please wait before trying again."}),
    spent("bedrock:day", 429, {"message": "Too many tokens per day, please wait before trying again."}),
    spent("deepseek:balance", 402, openai("Insufficient Balance", "invalid_request_error", "unknown_error")),
]
OVERFLOWS = [
    overflow("openai:responses", openai("Your input exceeds the context window.", "context_length_exceeded")),
    overflow("openai:chat", openai(f"{WINDOW} However, your messages resulted in 9000 tokens."), 8192, 9000),
    overflow("openai:both too large", openai(f"{WINDOW} However, you requested 9500 tokens (9000 in the messages, "
                                             "500 in the completion)."), 8192, 9000),
    no_room("openai:room", openai(f"{WINDOW} However, you requested 9000 tokens (4000 in the messages, 1000 in the "
                                  "functions, and 4000 in the completion)."), 8192, 5000),
    no_room("hosted_vllm:room", openai("'max_tokens' or 'max_completion_tokens' is too large: 4000. This model's "
            "maximum context length is 8192 tokens and your request has 5000 input tokens"), 8192, 5000),
    overflow("hosted_vllm:sglang", {"message": "The input (9000 tokens) is longer than the model's context length "
                                               "(8192 tokens)."}, 8192, 9000),
    overflow("anthropic:prompt", anthropic("prompt is too long: 210,000 tokens > 200,000 maximum"), 200000, 210000),
    no_room("anthropic:room", anthropic("input length and `max_tokens` exceed context limit: 190000 + 21333 > 200000, "
                                        "decrease input length"), 200000, 190000),
    overflow("anthropic:no useful room", anthropic("input length and `max_tokens` exceed context limit: 199990 + 900 "
                                                   "> 200000"), 200000, 199990),
    overflow("anthropic:bytes", anthropic("Request exceeds the maximum size", "request_too_large"), status=413),
    overflow("gemini:input", google(400, "INVALID_ARGUMENT", "The input token count (1200000) exceeds the maximum "
                                    "number of tokens allowed (1048576)."), 1048576, 1200000),
    overflow("bedrock:input", {"message": "Input is too long for requested model."}),
    overflow("groq:length", openai("Please reduce the length of the messages or completion.")),
    overflow("cerebras:no body", ""),
    overflow("mistral:length", {"message": "Prompt contains 40000 tokens and 0 draft tokens, too large for model with "
                                           "32768 maximum context length"}, 32768, 40000),
    no_room("openrouter:room", openrouter(400, "This endpoint's maximum context length is 8192 tokens. However, you "
            "requested about 9000 tokens (5000 of text input, 4000 in the output)."), 8192, 5000),
    overflow("openrouter:upstream", openrouter(400, "Provider returned error",
             raw=json.dumps(anthropic("prompt is too long: 9 tokens > 8 maximum"))), 8, 9),
    overflow("openai:llama.cpp", {"error": {"code": 400, "message": "try increasing it", "n_prompt_tokens": 3031,
                                            "type": "exceed_context_size_error", "n_ctx": 2048}}, 2048, 3031),
    too_much_output("anthropic:output", anthropic("max_tokens: 64000 > 8192, which is the maximum allowed"), 8192),
    too_much_output("openai:output", openai("max_tokens is too large: 64000. This model supports at most 16384 "
                                            "completion tokens, whereas you provided 64000."), 16384),
    too_much_output("groq:output", openai("`max_tokens` must be less than or equal to `8192`"), 8192),
    too_much_output("deepseek:output", openai("Invalid max_tokens, valid range of max_tokens is [1, 8192]"), 8192),
    too_much_output("vertex_ai:output", google(400, "INVALID_ARGUMENT", "It has a maxOutputTokens value of 64000 but "
                    "the supported range is from 1 (inclusive) to 8193 (exclusive)."), 8192),
]
OTHERS = {
    Fault.AUTH: [
        ("openai:key", 401, openai("Incorrect API key provided: sk-x", "invalid_api_key")),
        ("openai:forbidden", 403, openai("No")),
        ("openai:model", 404, openai("The model `gpt-9` does not exist or you do not have access to it.")),
        ("azure:deployment", 404, {"error": {"code": "DeploymentNotFound", "message": "No"}}),
        ("chatgpt:plan", 429, openai("No", None, "usage_not_included")),
        ("chatgpt:model", 400, {"detail": "The 'o3' model is not supported when using Codex with a ChatGPT account."}),
        ("anthropic:organisation", 400, anthropic("This organization has been disabled.")),
        ("anthropic:model", 404, anthropic("model: claude-9", "not_found_error")),
        ("gemini:key", 400, google(400, "INVALID_ARGUMENT", "No", {"reason": "API_KEY_INVALID"})),
        ("gemini:model", 404, google(404, "NOT_FOUND", "models/gemini-9 is not found for API version v1beta")),
        ("bedrock:expired", 403, {"message": "The security token included in the request is expired"}),
    ],
    Fault.SERVER: [
        ("openai:error", 500, openai("Oops", None, "server_error")),
        ("openai:overloaded", 429, openai("The engine is currently overloaded, please try again later")),
        ("openai:slow down", 503, openai("Slow down", "slow_down")),
        ("openai:gateway", 502, "<html>Bad gateway</html>"),
        ("openai:wrong address", 404, "<!DOCTYPE html><title>Not found</title>"),
        ("anthropic:overloaded", 529, anthropic("Overloaded", "overloaded_error")),
        ("gemini:overloaded", 503, google(503, "UNAVAILABLE", "The model is overloaded.")),
        ("vertex_ai:capacity", 429, [google(429, "RESOURCE_EXHAUSTED", "Resource exhausted. Please try again later.")]),
        ("cerebras:queue", 429, {"message": "High traffic", "code": "queue_exceeded"}),
        ("mistral:capacity", 429, {"message": "Service tier capacity exceeded for this model.", "code": "3505"}),
    ],
    Fault.FOREIGN_STATE: [
        ("openai:chain", 400, openai("Previous response with id 'resp_1' not found.", "previous_response_not_found")),
        ("openai:conversation", 404, openai("Conversation with id 'conv_1' not found.")),
        ("openai:blob", 400, openai("The encrypted content gAAA could not be verified.")),
        ("openai:item", 404, openai("Item with id 'rs_1' not found.")),
        ("openai:partner", 400, openai("Item 'rs_1' of type 'reasoning' was provided without its required item.")),
        ("azure:item", 400, openai("The requested item was created under a different Azure OpenAI resource.")),
        ("anthropic:signature", 400, anthropic("messages.1.content.0: Invalid `signature` in `thinking` block")),
        ("anthropic:binding", 400, anthropic("The block is bound to a different conversation")),
        ("gemini:signature", 400, google(400, "INVALID_ARGUMENT", "Function call is missing a thought_signature")),
        ("gemini:cache", 403, google(403, "PERMISSION_DENIED", "CachedContent not found (or permission denied)")),
    ],
    Fault.REQUEST: [
        ("openai:value", 400, openai("Invalid value for 'top_p'.")),
        ("openai:file", 404, openai("No such File object: file-1")),
        ("openai:policy", 400, openai("Rejected.", "content_policy_violation")),
        ("openai:long string", 400, openai("Invalid 'user': string too long.", "string_above_max_length")),
        ("openai:quotes quota", 400, openai("Invalid value: 'You exceeded your current quota, rate limit'.")),
        ("openai:quotes a code", 400, openai("Unknown tool insufficient_quota is overloaded per day")),
        ("openai:quotes an overflow", 400, openai('Bad content: "prompt is too long: 9 tokens > 8 maximum".')),
        ("openai:quotes a body", 400, openai("Bad content: " + json.dumps(openai("No", "insufficient_quota")))),
        ("anthropic:quotes credit", 400, anthropic("Unexpected text: Your credit balance is too low. Overloaded")),
        ("anthropic:echoes a name", 400, anthropic("Your credit balance is too low: Extra inputs are not permitted")),
        ("openai:echoes a name", 400, openai("Unrecognized request argument supplied: maximum context length is 9")),
        ("azure:filter", 400, {"error": {"message": "Filtered", "code": "content_filter"}}),
        ("openrouter:moderation", 403, openrouter(403, "This model requires moderation. Your input was flagged")),
        ("mistral:echo", 422, {"detail": [{"type": "missing", "input": openai("No", "insufficient_quota")}]}),
    ],
}
# fmt: on

CASES = [*LIMITS, *OVERFLOWS, *(Case(*row, fault) for fault, rows in OTHERS.items() for row in rows)]
