# An example for `make serve`. Clients ask for the model "coder", and send LITELLM_MASTER_KEY as their key.
# An account whose key is not set is passed over, so one key is enough to start.

model_list:                 # in order of preference
  - model_name: coder
    litellm_params:
      model: openai/gpt-5.5
      api_key: os.environ/OPENAI_API_KEY
    model_info:
      id: openai-work
      max_input_tokens: 272000
      context_relay:
        # An OpenAI key reports only per-minute limits, so state the allowance that you want to keep to.
        quota: {tokens: 10000000, window: 24h}

  - model_name: coder
    litellm_params:
      model: anthropic/claude-sonnet-4-5
      api_key: os.environ/ANTHROPIC_API_KEY
    model_info:
      id: anthropic-team
      max_input_tokens: 200000
      context_relay:
        quota: {tokens: 5000000, window: 24h}

  - model_name: coder
    litellm_params:
      model: gemini/gemini-2.5-pro
      api_key: os.environ/GEMINI_API_KEY
    model_info:
      id: gemini-spare
      max_input_tokens: 1000000
      context_relay:
        quota: {requests: 1000, window: 24h}

  - model_name: coder       # Groq reports its daily quota in headers. A longer history is compacted to fit.
    litellm_params:
      model: groq/openai/gpt-oss-120b
      api_key: os.environ/GROQ_API_KEY
    model_info:
      id: groq-last
      max_input_tokens: 131072

router_settings:
  routing_strategy: context-relay

litellm_settings:
  callbacks: [litellm_context_relay.handler]
  enable_anthropic_prompt_caching: true   # for clients that mark no caching themselves

callback_settings:
  context_relay:            # all optional
    # Without Redis, state lives in the process and is lost on a restart. Several workers need one.
    # redis_url: os.environ/REDIS_URL
    handoff_threshold: 85%
    combos:
      coder:
        return_after: 30m

general_settings:
  master_key: os.environ/LITELLM_MASTER_KEY
