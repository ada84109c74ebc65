"""Which codes and wordings mean which fault. A new provider adds its words here.

An error that no rule knows gets a second opinion and harms no account. So a rule that blames the account, or that
ends the request, must be narrow. The others only cost an attempt when they are wrong.
"""

import re

from litellm_context_relay.core.records import Fault
from litellm_context_relay.providers.rule import Rule

# None is an error inside a stream, to which LiteLLM may also give a 500.
_REFUSED = (None, 400, 403, 404, 413, 415, 422, 451, 500)
_THROTTLED = (None, 402, 429, 500)

_NOT_SUPPORTED = r"(not supported|unsupported|not enabled|not allowed|not permitted|not accepted|only supported)"
_DOES_NOT_TAKE = r"(does not|doesn't|do not|don't|cannot|can't|no endpoints found that) (\w+ )?(support|accept|process)"
_REASONING = r"(thinking|reasoning[._ ]?effort|reasoning)\b(?!_content)"

PICTURES = Rule(
    Fault.PICTURES,
    "image_too_large image_file_too_large too_many_images",
    phrases=(
        r"too many images|too much media|\d+ images?, exceeding|max data-uri per request",
        r"(at most|up to|maximum of|more than) \d+ image|(number|count) of (input )?images.{0,40} (exceed|max)",
        r"(maximum|max)\.? (number of )?images|exceeded.{0,30} images",
        r"images? (size |dimensions? |count \d+ )?exceeds? |image (is )?too large|many-image requests",
        rf"{_DOES_NOT_TAKE}\W+(\w+ ){{0,3}}\W?(images?|image_url|vision|multi-?modal)\b",
        rf"\b(images?|image_url|input_image|vision|multi-?modal)\b\W?( \w+){{0,4}} (is |are )?{_NOT_SUPPORTED}",
        r"is not a (multi-?modal|vision) model|not a vlm|unknown variant `image_url`",
        r"(unsupported|invalid) (content|part|content part) type\W+(image|input_image)",
    ),
    statuses=_REFUSED,
)
FILES = Rule(
    Fault.FILES,
    phrases=(
        r"too many (documents|files|pdfs)|(at most|up to|maximum of|more than) \d+ (pdf|document|file)",
        r"\d+ (files|documents), exceeding|(pdf|document) (\w+ ){0,3}exceeds? ",
        rf"{_DOES_NOT_TAKE}\W+(\w+ ){{0,3}}\W?(pdf|document|file)s?\b",
        rf"\b(pdfs?|documents?|input_file|file (input|content|attachment)s?)\b\W?( \w+){{0,3}} {_NOT_SUPPORTED}",
        r"unknown variant `(file|document)`",
    ),
    statuses=_REFUSED,
)
REASONING = Rule(
    Fault.REASONING,
    phrases=(
        rf"{_DOES_NOT_TAKE}\W+((the|parameters?|extended|adaptive)\W+){{0,2}}{_REASONING}",
        rf"\b{_REASONING}\W?( \w+){{0,2}} {_NOT_SUPPORTED}",
        rf"(unsupported|unknown|unrecognized) (request )?(parameter|argument|field)( supplied)?\W+{_REASONING}",
        rf"^{_REASONING}: extra inputs|encrypted content is not supported with this model",
    ),
    statuses=_REFUSED,
)
# These repeat a name or value from the request, so nothing else that they seem to say may count.
INVALID_FIELD = Rule(
    Fault.UNEXPLAINED,
    "unknown_parameter",
    openings=(r"invalid value: |unknown parameter|unrecognized request argument|invalid schema for",),
    phrases=(r"extra inputs are not permitted", r"does not match any of the expected tags"),
    statuses=(400, 422),
)
# The policies listed here govern the account or the connection, and say nothing about what was asked.
POLICY_CODE = re.compile(
    r"safety|moderat(ion|ed)|guardrail|content[\W_]?filter"
    r"|\A(?!.*(retry|rate[\W_]?limit|throttl|quota|billing|routing|cache|retention|(?<![a-z])(iam|data)[\W_]?polic))"
    r".*polic(y|ies)"
)
"""Any code or type in which this is found is a refusal of policy, whatever else the error says."""
POLICY = Rule(
    Fault.REQUEST,
    "data_inspection_failed datainspectionfailed "  # Alibaba
    "prohibited_content 1301 1026 1027",  # Gemini, Z.ai, MiniMax
    openings=(r"request blocked: ", r"content exists risk"),  # OpenRouter's guardrails, DeepSeek
    phrases=(
        r"requires moderation|our safety system|content (filtering|management) policy",
        r"\b(input|prompt|request|content|message|output) (was|has been) flagged",
        r"(blocked|rejected|filtered) (by|due to) (\w+ ){0,2}(content (filter|policy|moderation)|guardrail|safety)",
        r"violat\w+ (\S+ )?(usage|content|safety) (polic|guidelines)|access to this content for safety reasons",
        r"may contain inappropriate content|because it was considered high risk",
    ),
    statuses=_REFUSED,
)
# Mistral uses the same number for a rate limit.
ZAI_POLICY = Rule(Fault.REQUEST, "1300", statuses=(*_REFUSED, 429), provider="zai")
FOREIGN_STATE = Rule(
    Fault.FOREIGN_STATE,
    "previous_response_not_found invalid_encrypted_content",
    phrases=(
        r"(response|conversation|item) with id \S+ not found",  # OpenAI, vLLM
        r"invalid `previous_response_id`",
        rf"previous_response_id\W? is {_NOT_SUPPORTED}|(unsupported parameter|not support)\W+previous_response_id",
        r"encrypted content.{0,300}(could not be (verified|decrypted)|did not match)",
        r"was provided without its required",
        r"^invalid '\S{0,60}(call_id|tool_calls\[\d*\]\.id|input\[\d+\]\.id)'",
        r"created under a different azure openai resource",
        r"invalid `(signature` in `thinking|data` in `redacted_thinking)` block",  # Anthropic
        r"invalid `?encrypted_(content|index)",
        r"bound to a different conversation",
        r"must start with a thinking block",
        r"tool_use(\.|_)id: string should match pattern",
        r"^file not found: file_",
        r"missing a thought_signature|(corrupted|invalid) thought signature|thought signature is not valid",  # Gemini
        r"cachedcontent not found|do not have permission to access the file",
    ),
    statuses=_REFUSED,
)
# What a model lacks. Every other account is worth asking, and none is at fault.
UNSUPPORTED = Rule(
    Fault.UNSUPPORTED,
    openings=(r"extra usage is required for",),  # Anthropic's long context
    phrases=(
        r"assistant message prefill|conversation must end with a user message|expected last role user or tool",
        rf"{_DOES_NOT_TAKE} (tools|tool use|tool calling|function calling)",
    ),
    statuses=_REFUSED,
)
SPENT = Rule(
    Fault.SPENT,
    "insufficient_quota credit_balance_exhausted organization_spend_limit_exceeded project_spend_limit_exceeded "
    "organization_usage_limit_exceeded billing_hard_limit_reached billing_not_active "  # OpenAI
    "usage_limit_reached "  # Codex
    "billing_error enforced_spend_limit_reached "  # Anthropic
    "openrouter_key_limit openrouter_credits "
    "blocked_api_access servicequotaexceededexception arrearage "  # Groq, Bedrock, Alibaba
    "exceeded_current_quota_error insufficient_user_quota "  # Kimi, gateways
    "1113 1304 1308 1309 1310 1314 1316 1317 1318 1319 1320 1321 1008 2056",  # Z.ai, MiniMax
    openings=(
        r"your credit balance is too low",  # Anthropic
        r"you have reached your (specified )?(workspace )?api usage limits",
        r"you('re| are) out of extra usage",
        r"insufficient (account )?(balance|credits?|funds)",  # DeepSeek, OpenRouter, MiniMax
        r"key limit exceeded",
        r"billing hard limit has been reached",  # OpenAI
        r"you exceeded your current quota",
        r"(the )?usage limit (has been )?(reached|exceeded)",  # Codex, Z.ai, MiniMax
        r"you('ve| have) (hit|reached|exceeded) your (\S+ ){0,2}usage limit",  # Codex, Kimi, Ollama
        r"too many tokens per day",  # Bedrock
        r"your prepayment credits are depleted|your (project|billing account) has exceeded its (\w+ )?spend",  # Gemini
        r"your team \S+ has either used all available credits",  # xAI
        r"access denied, please make sure your account is in good standing",  # Alibaba
    ),
    phrases=(
        r"per[- ](day|week|month)\b|\((tpd|rpd)\)|\b(daily|weekly|monthly) (\w+ ){0,2}(limit|quota)",
        r"usage limit (reached|exceeded)|insufficient balance|credits are depleted",
        "\u4f7f\u7528\u4e0a\u9650|\u4f59\u989d\u4e0d\u8db3",  # "usage limit" and "balance too low" in Chinese
    ),
    statuses=_THROTTLED,
)
UNPAID = Rule(
    Fault.SPENT,
    phrases=(r"balance|billing|budget|credit|funds|payment|quota|subscription|membership|spend|top[ -]up",),
    statuses=(402,),
)
AUTH = Rule(
    Fault.AUTH,
    "invalid_api_key invalid_organization account_deactivated organization_deactivated "  # OpenAI
    "unsupported_country_region_territory "
    "usage_not_included token_invalidated token_revoked token_expired deactivated_workspace "  # Codex
    "refresh_token_expired refresh_token_reused refresh_token_invalidated "
    "authentication_error "  # Anthropic
    "api_key_invalid unauthenticated consumer_suspended service_disabled billing_disabled "  # Google
    "accessdeniedexception expiredtokenexception unrecognizedclientexception "  # Bedrock
    "organization_restricted "  # Groq
    "1311 1315",  # Z.ai: the plan lacks the model, or the key is for another product
    openings=(
        r"(this|your) (organization|account|api key) (has been|is|was) (disabled|deactivated|suspended|revoked)",
        r"this credential is only authorized for use with|oauth token has (expired|been revoked)",
        r"api key (not valid|expired)|(incorrect|invalid) api key|your api key was reported as leaked",
        r"user location is not supported",
        r"the \S+ model is not supported when using codex",
        r"unable to locate credentials|the security token included in the request is",
    ),
    statuses=_THROTTLED,
)
OVERLOAD = Rule(
    Fault.SERVER,
    "server_is_overloaded overloaded_error engine_overloaded_error unavailable queue_exceeded 3505 1305 "
    "service_tier_capacity_exceeded serviceunavailableexception modelnotreadyexception modelerrorexception",
    openings=(r"resource exhausted\. please try again later",),  # Vertex's shared capacity
    phrases=(
        r"(^|is |currently |temporarily )overloaded\b",
        r"is at capacity",
        r"service tier capacity exceeded",
        r"out of capacity",
    ),
    statuses=_THROTTLED,
)
THROTTLE = Rule(
    Fault.RATE_LIMIT,
    "rate_limit_exceeded rate_limit_error rate_limited too_many_requests_error token_quota_exceeded "
    "request_quota_exceeded resource_exhausted throttlingexception 429 slow_down openrouter_in_flight_budget "
    "1300 1302 1303 1002",  # Mistral, Z.ai, MiniMax
    openings=(r"too many (requests|tokens), please wait", r"rate limit (reached|exceeded)", r"\w+ per minute limit"),
    statuses=(None, 429, 500, 503),
)
OVERFLOW = Rule(
    Fault.OVERFLOW,
    "context_length_exceeded context_window_exceeded exceed_context_size_error model_context_window_exceeded "
    "model_max_prompt_tokens_exceeded tokens_limit_reached 1261",  # Copilot, GitHub Models, Z.ai
    phrases=(
        r"maximum (context|prompt) length|context[ _](length|window|size)[ _](has been |is )?exceed",
        r"(exceeds?|exceeded|(longer|greater|larger) than) (\S+ ){0,4}context (length|window|size|limit)",
        r"(prompt|input) (is )?too long|too many (input|prompt) tokens",  # Anthropic, Bedrock, Ollama
        r"input tokens exceed the configured limit",  # OpenAI
        r"(input|prompt) token count.{0,40} (exceeds the|only supports up to)",  # Gemini, Vertex, Copilot
        r"reduce the length of the messages",  # Groq, Cerebras
        r"(longer than|exceeds) the (maximum model length|max_model_len|maximum allowed (input )?length)",
        r"cannot be greater than max_model_len",  # vLLM
        r"exceeded model token limit|prompt exceeds max length",  # Kimi, Z.ai
        r"context length of only|n_keep: ?\d+ ?>= ?n_ctx",  # LM Studio
        r"range of input length should be",  # Alibaba
        r"`inputs` tokens \+ `max_new_tokens` must be",  # Text Generation Inference, Together
    ),
    statuses=_REFUSED,
)
TOO_MANY_BYTES = Rule(
    Fault.TOO_MANY_BYTES,
    "request_too_large",
    phrases=(
        r"(entity|payload|request body|request) (is )?too large|(payload|body|request) size exceeds",
        r"exceeded limit on max bytes|maximum allowed number of bytes|total message size \d+ exceeds",
    ),
    statuses=_REFUSED,
)

RULES = (
    *(PICTURES, FILES, REASONING, INVALID_FIELD, POLICY, ZAI_POLICY, FOREIGN_STATE, UNSUPPORTED),
    *(SPENT, AUTH, OVERLOAD, THROTTLE, UNPAID, OVERFLOW, TOO_MANY_BYTES),
)
"""The first match wins. Throttling comes before overflow: Bedrock and Cerebras say "too many tokens" about it."""

REFINED_BY_WORDS = {THROTTLE: (UNSUPPORTED, SPENT, OVERLOAD), INVALID_FIELD: (REASONING,), TOO_MANY_BYTES: (OVERFLOW,)}
"""Rules whose codes cover several faults, so that the wording may say more."""

# A 404 with nothing but such words is about the address, not about a model, a file or an item.
NO_ENDPOINT = Rule(
    Fault.NO_ENDPOINT,
    openings=(
        r"\W*(404\W*)?((page|file|route|path|endpoint|resource|url) )?not[ _]found\W*$",
        r"cannot post |invalid url|(unknown|unrecognized) (request url|endpoint|route|path)|unexpected endpoint",
        r"(the requested )?(route|path|endpoint|url) .{0,80}not found|no (such )?(route|handler|endpoint)\b",
    ),
)

# `invalid_prompt` is no policy code, since OpenRouter gives it to any bad request.
INVALID_REQUEST_CODE = re.compile(
    r"invalid_(request_error|argument|prompt)|validationexception|data_residency_mismatch"
    r"|(invalid|invalid_base64|unsupported|empty|failed_to_download)_image\w*"
    r"|image_(too_small|parse_error|file_not_found)"
)
"""Inside a stream there is no status, and only such a code tells the request's fault from the server's."""

FINISH_REASONS = {
    "error": Fault.SERVER,
    "network_error": Fault.SERVER,  # Z.ai
    "insufficient_system_resource": Fault.SERVER,  # DeepSeek
    "abort": Fault.SERVER,  # vLLM, SGLang
    "malformed_function_call": Fault.SERVER,  # Gemini
    "malformed_response": Fault.SERVER,
    "malformed_model_output": Fault.SERVER,  # Bedrock
    "malformed_tool_use": Fault.SERVER,
    "missing_thought_signature": Fault.FOREIGN_STATE,
    "model_context_window_exceeded": Fault.OVERFLOW,
}
"""Providers' own finish reasons that are failures. LiteLLM reports them all as `stop`."""
