"""A simulated model provider: `python -m litellm_context_relay.demo.simulator PORT`.

It listens on 127.0.0.1 and serves, streamed or not:

    /v1/chat/completions   /v1/responses   /v1/responses/compact   /v1/messages   /v1/embeddings
    /backend-api/codex/responses   /backend-api/wham/usage         (the ChatGPT back end)

The first four are served under any other prefix too. Each family of models is as strict as `families` says.

The key `sk-sim-NAME` (or `sk-ant-oat01-NAME`, or the header `chatgpt-account-id: NAME`) is the account NAME, which
exists from its first use. Controls:

    POST /control/accounts   {"NAME": {field: value}}: changes the named fields of `settings.SimulatorSettings`
    GET  /control/accounts   every account's settings, its replies left in the script, and its polls
    POST /control/script     {"accounts": [NAME], "replies": [`settings.ScriptedReply`]}: one queue for them all
    GET  /control/calls      ?prefix=NAME&after=NUMBER: the `provider.Call` log, oldest first
"""
