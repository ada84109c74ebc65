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


def refused(fault, name, message, limit=None, status=400):
    return Case(name, status, openai(message), fault, stated={"limit": limit})


def halved(name, message, limit, half):
    stated = {"limit": limit, "max_output": half, "shared_window": True}
    return Case(name, 400, openai(message), Fault.OUTPUT_LIMIT, stated=stated)


def numbered(code, message):
    return {"error": {"code": code, "message": message}}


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
AFFORD = "This request requires more credits, or fewer max_tokens. You requested 30000 tokens, but can only afford {}."
VLLM = WINDOW + " However, you requested {} output tokens and your prompt contains at least {} input tokens."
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
    throttled("azure:a day", numbered("429", AZURE.format(86400)), None, {"retry-after": "86400"}),
    spent("chatgpt:resets at", 429, openai("Out", None, "usage_limit_reached", resets_at=NOW + HOUR), HOUR),
    spent("chatgpt:resets in", 429, openai("Out", None, "usage_limit_reached", resets_in_seconds=90), 90),
    spent("chatgpt:the later of two full windows", 429, openai("Out"), 90000, CODEX_FULL),
    throttled("anthropic:minute", anthropic("This request would exceed your rate limit", "rate_limit_error"), 9,
              {"retry-after": "9", "x-should-retry": "true"}),
    spent("anthropic:credit", 400, anthropic("Your credit balance is too low to access the Anthropic API.")),
    spent("anthropic:workspace", 400, anthropic("You have reached your specified workspace API usage limits. "
                                                "You will regain access on 2026-12-11 at 00:00 UTC."), 12 * HOUR),
    spent("anthropic:spend limit", 429, anthropic("No", "rate_limit_error",
          details={"error_code": "enforced_spend_limit_reached"})),
    spent("anthropic:billing", 402, anthropic("No", "billing_error")),
    spent("anthropic:subscription", 429, LIMITED, HOUR,
          {f"{UNIFIED}5h-status": "rejected", f"{UNIFIED}5h-reset": f"{NOW + HOUR:.0f}"}),
    spent("anthropic:model family", 429, LIMITED, HOUR,
          {f"{UNIFIED}7d_oi-status": "rejected", f"{UNIFIED}7d_oi-reset": f"{NOW + HOUR:.0f}"}),
    Case("anthropic:one beta needs credits", 429, LIMITED, Fault.UNSUPPORTED,
         headers={f"{UNIFIED}overage-disabled-reason": "out_of_credits"}),
    Case("anthropic:bare 429", 429, LIMITED, Fault.THROTTLED_REQUEST, headers={"x-should-retry": "true"}),
    throttled("gemini:minute", gemini_quota("GenerateRequestsPerMinutePerProjectPerModel-FreeTier", "36s"), 36),
    spent("gemini:day", 429, gemini_quota("GenerateRequestsPerDayPerProjectPerModel-FreeTier", "36s")),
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
    spent("groq:spend limit", 400, openai("Blocked.", "blocked_api_access")),
    spent("bedrock:quota", 400, {"message": "No."}, headers={"x-amzn-errortype": "ServiceQuotaExceededException:x"}),
    spent("dashscope:arrears", 400, openai("Access denied.", "Arrearage", "Arrearage")),
    spent("zai:five hours", 429, numbered("1308", "Usage limit reached for 5 hour. Your limit will reset at "
                                                  "2026-12-10 22:00:00"), 2 * HOUR),
    spent("zai:in Chinese", 429, anthropic("[1308][\u60a8\u7684\u9650\u989d\u5c06\u5728 2026-12-10 21:00:00 "
                                           "\u91cd\u7f6e]", "rate_limit_error"), HOUR),
    spent("zai:week", 429, numbered(1310, "Limit Exhausted. It will reset at 2026-12-11 20:00:00"), 24 * HOUR),
    spent("zai:no extra usage", 429, numbered("1316", "Usage limit reached for the past 5 hours. Insufficient "
                                              "balance for extra usage. Resets at 2026-12-10 23:00:00"), 3 * HOUR),
    spent("zai:a week, as Anthropic", 429, anthropic("[1317][Resets at 2026-12-12 20:00:00][20261210200000ab]",
                                                     "rate_limit_error"), 48 * HOUR),
    spent("zai:balance", 429, numbered("1113", "Please recharge.")),
    spent("zai:plan ended", 429, numbered("1309", "Your package has expired.")),
    throttled("zai:concurrency", numbered("1302", "High concurrency usage of this API")),
    spent("openai:a time in no zone", 429, openai("Usage limit reached. It resets at 2026-12-10 22:00:00")),
    spent("minimax:plan", 429, anthropic("5-hour limit for Starter, resets at 2026-12-10T15:00:00Z (2056)",
                                         "rate_limit_error"), 3 * HOUR),
    spent("minimax:balance", 500, {"base_resp": {"status_code": 1008, "status_msg": "No"}}),
    spent("moonshot:plan", 403, openai("You've reached your usage limit for this billing cycle.")),
    spent("gemini:prepaid", 429, google(429, "RESOURCE_EXHAUSTED", "Your prepayment credits are depleted.")),
    spent("openai:unpaid", 402, openai("A payment is overdue.")),
    spent("openrouter:affords nothing", 402, openrouter(402, AFFORD.format(12))),
    Case("openrouter:affords less", 402, openrouter(402, AFFORD.format(9000), limit_source="openrouter_credits"),
         Fault.OUTPUT_LIMIT, stated={"max_output": 9000}),
    Case("openrouter:affords a shorter prompt", 402, openrouter(402, "Prompt tokens limit exceeded: 9000 > 4000."),
         Fault.OVER_ALLOWANCE, stated={"limit": 4000, "size": 9000}),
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
    overflow("github_copilot:prompt", openai("prompt token count of 9000 exceeds the limit of 8192",
                                             "model_max_prompt_tokens_exceeded"), 8192, 9000),
    overflow("github:max size", openai("Request body too large for gpt-4o model. Max size: 8000 tokens.",
                                       "tokens_limit_reached"), 8000, status=413),
    overflow("moonshot:limit", openai("Invalid request: Your request exceeded model token limit: 8192"), 8192),
    overflow("minimax:window", anthropic("invalid params, context window exceeds limit (2013)")),
    overflow("zai:code", numbered("1261", "Too long")),
    overflow("zai:words", openai("Prompt exceeds max length")),
    overflow("lm_studio:keep", {"error": "Cannot truncate prompt with n_keep: 9000 >= n_ctx: 4096"}, 4096),
    overflow("lm_studio:loaded", {"error": "The model is loaded with context length of only 4096 tokens"}, 4096),
    overflow("vertex_ai:older", google(400, "INVALID_ARGUMENT", "Unable to submit request because the input token "
             "count is 40000 but model only supports up to 32768."), 32768, 40000),
    overflow("deepinfra:input", openai("Input length 9000 exceeds the maximum allowed input length of 8192 tokens."),
             8192, 9000),
    overflow("dashscope:range", openai("Range of input length should be [1, 30720]"), 30720),
    overflow("openrouter:responses", openai("Too much.", "invalid_prompt", error_type="context_length_exceeded")),
    no_room("together_ai:room", openai("Input validation error: `inputs` tokens + `max_new_tokens` must be <= 8192. "
                                       "Given: 5000 `inputs` tokens and 4000 `max_new_tokens`"), 8192, 5000),
    halved("hosted_vllm:a bound", VLLM.format(4000, 4193), 8192, 2000),
    halved("hosted_vllm:above the window", "max_tokens=32000 cannot be greater than max_model_len=max_total_tokens="
           "8192. Please request fewer output tokens.", 8192, 4096),
    overflow("hosted_vllm:a bound with little output", openai(VLLM.format(500, 7693)), 8192),
]
PARTS = [
    refused(Fault.PICTURES, "openai:count", "request contains 52 images, exceeding the maximum of 50 allowed", 50),
    refused(Fault.PICTURES, "anthropic:media", "Too much media: 2 document pages + 103 images > 100", 98),
    refused(Fault.PICTURES, "bedrock:images", "too many images and documents: 120 + 0 > 100", 100),
    refused(Fault.PICTURES, "hosted_vllm:count", "At most 4 image(s) may be provided in one prompt.", 4),
    refused(Fault.PICTURES, "azure:count", "Too many images in request. Max is 10.", 10),
    refused(Fault.PICTURES, "openai:maximum", "Exceeded maximum number of images (50) allowed in the request.", 50),
    refused(Fault.PICTURES, "openai:image count", "Image count 12 exceeds limit 10 per request.", 10),
    refused(Fault.PICTURES, "groq:unsaid", "Too many images provided."),
    refused(Fault.PICTURES, "anthropic:large", "messages.1.content.0.image: image exceeds 5 MB maximum: 6000000 bytes"),
    refused(Fault.PICTURES, "anthropic:many", "image exceed max allowed size for many-image requests: 2000 pixels", 20),
    refused(Fault.PICTURES, "openai:none", "this model does not support image input", 0),
    refused(Fault.PICTURES, "openai:certain models", "Invalid content type. image_url is only supported by some", 0),
    refused(Fault.PICTURES, "openrouter:none", "No endpoints found that support image input", 0, status=404),
    refused(Fault.PICTURES, "openai:llama.cpp", "image input is not supported - provide the mmproj", 0, status=500),
    refused(Fault.PICTURES, "deepseek:none", "messages[3]: unknown variant `image_url`, expected `text`", 0),
    refused(Fault.PICTURES, "hosted_vllm:none", "qwen3-coder is not a multimodal model", 0),
    refused(Fault.FILES, "anthropic:pages", "A maximum of 100 PDF pages may be provided."),
    refused(Fault.FILES, "anthropic:pages and images", "Too much media: 120 document pages + 1 images > 100"),
    refused(Fault.FILES, "bedrock:documents", "You can't include more than 5 documents in a request.", 5),
    refused(Fault.FILES, "openai:no files", "This model does not support file content types.", 0),
    refused(Fault.REASONING, "ollama:thinking", '"gemma3" does not support thinking'),
    refused(Fault.REASONING, "openai:litellm", "openai does not support parameters: ['reasoning_effort'], for model=x"),
    refused(Fault.REASONING, "xai:effort", "Model grok-4 does not support parameter reasoningEffort."),
    refused(Fault.REASONING, "openai:effort", "Unsupported parameter: 'reasoning.effort' is not supported here."),
    refused(Fault.REASONING, "azure:effort", "Unrecognized request argument supplied: reasoning_effort"),
    Case("openai:unknown reasoning", 400, openai("Unknown parameter: 'thinking'.", "unknown_parameter"),
         Fault.REASONING),
    Case("anthropic:bytes", 413, anthropic("Request exceeds the maximum size", "request_too_large"),
         Fault.TOO_MANY_BYTES),
    Case("openai:a web server's 413", 413, "<html><title>413 Too Large</title></html>", Fault.TOO_MANY_BYTES),
    refused(Fault.TOO_MANY_BYTES, "gemini:bytes", "Request payload size exceeds the limit: 20971520 bytes.", 20971520),
    refused(Fault.TOO_MANY_BYTES, "openai:megabytes", "Body is over the maximum of 32 MB", 32_000_000, status=413),
]
OTHERS = {
    Fault.AUTH: [
        ("openai:key", 401, openai("Incorrect API key provided: sk-x", "invalid_api_key")),
        ("openai:any 401", 401, openai("No")),
        ("chatgpt:plan", 429, openai("No", None, "usage_not_included")),
        ("chatgpt:model", 400, {"detail": "The 'o3' model is not supported when using Codex with a ChatGPT account."}),
        ("anthropic:organisation", 400, anthropic("This organization has been disabled.")),
        ("gemini:key", 400, google(400, "INVALID_ARGUMENT", "No", {"reason": "API_KEY_INVALID"})),
        ("zai:plan lacks the model", 429, anthropic("[1311][Your plan does not include glm-5]", "rate_limit_error")),
        ("bedrock:expired", 403, {"message": "The security token included in the request is expired"}),
    ],
    Fault.SERVER: [
        ("openai:error", 500, openai("Oops", None, "server_error")),
        ("openai:overloaded", 429, openai("The engine is currently overloaded, please try again later")),
        ("openai:slow down", 503, openai("Slow down", "slow_down")),
        ("openai:gateway", 502, "<html>Bad gateway</html>"),
        ("anthropic:overloaded", 529, anthropic("Overloaded", "overloaded_error")),
        ("gemini:overloaded", 503, google(503, "UNAVAILABLE", "The model is overloaded.")),
        ("vertex_ai:capacity", 429, [google(429, "RESOURCE_EXHAUSTED", "Resource exhausted. Please try again later.")]),
        ("zai:overloaded", 429, numbered("1305", "Try again later")),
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
        ("anthropic:search", 400, anthropic("messages.1: Invalid `encrypted_content` in `search_result` block")),
        ("openai:call id", 400, openai("Invalid 'messages[2].tool_calls[0].id': string too long.")),
        ("hosted_vllm:chain", 404, openai("Response with id 'resp_1' not found.")),
    ],
    Fault.UNSUPPORTED: [
        ("anthropic:prefill", 400, anthropic("This model does not support assistant message prefill.")),
        ("anthropic:long context", 429, anthropic("Extra usage is required for long context.", "rate_limit_error")),
        ("ollama:tools", 400, {"error": "gemma3 does not support tools"}),
    ],
    Fault.NO_ENDPOINT: [
        ("openai:web page", 404, "<!DOCTYPE html><title>Not found</title>"),
        ("openai:plain text", 404, "404 page not found"),
        ("openai:with a colon", 404, "404: Not Found"),
        ("hosted_vllm:no route", 404, {"detail": "Not Found"}),
        ("openai:llama.cpp's 404", 404, {"error": {"code": 404, "message": "File Not Found"}}),
        ("openai:url", 404, openai("Invalid URL (POST /v1/responses)")),
        ("openai:method", 405, {"detail": "Method Not Allowed"}),
    ],
    Fault.REQUEST: [
        ("openai:policy", 400, openai("Rejected.", "content_policy_violation")),
        ("openai:misalignment", 403, openai("Stopped.", "misalignment_policy_violation")),
        ("openai:a policy that pleads a limit", 429, openai("Rate limit reached.", "bio_policy", "rate_limit_error")),
        ("openai:flagged", 400, openai("Invalid prompt: your prompt was flagged.", "invalid_prompt")),
        ("azure:filter", 400, {"error": {"message": "Filtered", "code": "content_filter"}}),
        ("anthropic:filter", 400, anthropic("Output blocked by content filtering policy")),
        ("openrouter:moderation", 403, openrouter(403, "This model requires moderation. Your input was flagged")),
        ("openrouter:guardrail", 403, openrouter(403, "Request blocked: prompt injection patterns detected")),
        ("deepseek:risk", 400, openai("Content Exists Risk")),
        ("dashscope:inspection", 400, openai("No.", "data_inspection_failed")),
        ("zai:sensitive", 400, numbered("1301", "No")),
    ],
    Fault.UNEXPLAINED: [
        ("openai:forbidden", 403, openai("No")),
        ("openai:firewall", 403, "<html><body>Request blocked: daily limit, invalid api key</body></html>"),
        ("openai:a 403 that names a period", 403, openai("Denied: ten deploys per day")),
        ("openai:account flagged", 403, openai("Your account was flagged.")),
        ("openai:a 402 about nothing known", 402, openai("Tenant state 7.")),
        ("openai:a tool named after files", 400, openai("This model does not support file_search")),
        ("openai:conflict", 409, openai("No")),
        ("openai:another's number", 400, numbered("1308", "No")),
        ("openrouter:any bad request", 400, openai("Bad input item.", "invalid_prompt")),
        ("openai:model", 404, openai("The model `gpt-9` does not exist.", "model_not_found")),
        ("azure:deployment", 404, {"error": {"code": "DeploymentNotFound", "message": "No"}}),
        ("anthropic:model", 404, anthropic("model: claude-9", "not_found_error")),
        ("gemini:model", 404, google(404, "NOT_FOUND", "models/gemini-9 is not found for API version v1beta")),
        ("deepseek:reasoning back", 400, openai("The `reasoning_content` in the thinking mode must be passed back")),
        ("openai:value", 400, openai("Invalid value for 'top_p'.")),
        ("openai:file", 404, openai("No such File object: file-1")),
        ("openai:long string", 400, openai("Invalid 'user': string too long.", "string_above_max_length")),
        ("openai:quotes quota", 400, openai("Invalid value: 'You exceeded your current quota, rate limit'.")),
        ("openai:quotes a code", 400, openai("Unknown tool insufficient_quota is overloaded per day")),
        ("openai:quotes an overflow", 400, openai('Bad content: "prompt is too long: 9 tokens > 8 maximum".')),
        ("openai:quotes a body", 400, openai("Bad content: " + json.dumps(openai("No", "insufficient_quota")))),
        ("anthropic:quotes credit", 400, anthropic("Unexpected text: Your credit balance is too low. Overloaded")),
        ("anthropic:echoes a name", 400, anthropic("Your credit balance is too low: Extra inputs are not permitted")),
        ("openai:echoes a name", 400, openai("Unrecognized request argument supplied: maximum context length is 9")),
        ("mistral:echo", 422, {"detail": [{"type": "missing", "input": openai("No", "insufficient_quota")}]}),
    ],
}
# fmt: on

CASES = [*LIMITS, *OVERFLOWS, *PARTS, *(Case(*row, fault) for fault, rows in OTHERS.items() for row in rows)]
