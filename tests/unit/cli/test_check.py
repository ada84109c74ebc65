import json
import os
import random
import subprocess
import sys

import pytest
import yaml
from click.testing import CliRunner

from litellm_context_relay.cli import main
from tests.support.issuer import write_login
from tests.support.operating import bare_environment, run_command

CLEAN = """\
model_list:
  - model_name: coder
    litellm_params:
      model: gemini/gemini-2.5-pro
      api_key: "sk-hunter2"
    model_info:
      id: spare
      context_relay: {quota: {tokens: 2M, window: 24h}}
  - model_name: coder
    litellm_params: {model: openai/local, api_key: os.environ/KEY_A, order: 1}
    model_info: {id: work, max_input_tokens: 272000}
router_settings:
  routing_strategy: context-relay
litellm_settings:
  callbacks: [litellm_context_relay.handler]
callback_settings:
  context_relay:
    redis_url: redis://:hunter2@localhost:6379
"""
STRATEGY = "  routing_strategy: context-relay\n"
REDIS = "    redis_url: redis://:hunter2@localhost:6379\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(content, *options):
        (tmp_path / "config.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        env = dict.fromkeys(name for name in os.environ if name.startswith(("REDIS_", "NUM_WORKERS")))
        env |= {"KEY_A": "sk-hunter2", "LITELLM_MODE": "PRODUCTION", "CHATGPT_TOKEN_DIR": str(tmp_path / "default")}
        result = CliRunner().invoke(main, ["check", "config.yaml", *options], env=env, catch_exceptions=False)
        assert "hunter2" not in result.output
        return result

    return run


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new, 1)


def combos(result):
    return {combo["name"]: [one["id"] for one in combo["accounts"]] for combo in json.loads(result.output)["combos"]}


def test_accounts_are_listed_in_order_with_window_and_quota(run):
    result = run(CLEAN)
    lines = [" ".join(line.split()) for line in result.output.splitlines()]
    assert lines[2:4] == [
        "1 work openai/local 272,000 headers, if any",
        "2 spare gemini/gemini-2.5-pro 1,048,576 (catalogue) declared: 2,000,000 tokens per 1d",
    ]
    assert result.exit_code == 0 and lines[-1] == "0 errors, 0 warnings"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "---\n# \u201cna\u00efve\u201d\n" + CLEAN.replace("\n", "  \n"),
        json.dumps(yaml.safe_load(CLEAN)),
        edited("context-relay", "Context_Relay"),
        edited("[litellm_context_relay.handler]", "litellm_context_relay.handler"),
    ],
    ids=["bom", "crlf", "cr", "comment", "json", "strategy", "one callback"],
)
def test_a_file_that_the_proxy_reads_alike_gives_the_same_report(run, content):
    assert run(content).output == run(CLEAN).output


ERRORS = {
    "LiteLLM has no price for openai/local": edited(
        "{id: work,", "{id: work, context_relay: {quota: {dollars: $5, resets: 9:00}},"
    ),
    "config.yaml is not UTF-8": CLEAN.encode("utf-16"),
    "is it UTF-8?": CLEAN.encode("utf-16-le"),
    "so LiteLLM cannot read it": ("# caf\u00e9\n" + CLEAN).encode("cp1252"),
    "line 5: YAML does not allow a tab": edited("      api_key", "\tapi_key"),
    "line 5: it has curly quotes": edited('"sk-hunter2"', "\u201csk-hunter2\u201d"),
    "line 13: it has a no-break": edited(STRATEGY, "\u00a0\u00a0routing_strategy: context-relay\n"),
    "line 5: put a space after the colon": edited('api_key: "', 'api_key:"'),
    "Markdown code fence": f"```yaml\n{CLEAN}```\n",
    "control character": edited("spare", "spa\x1bre"),
    "undefined alias": edited('"sk-hunter2"', "*hunter2"),
    "single quotes": edited('"sk-hunter2"', '"C:\\Users\\hunter2"'),
    "is empty": "# nothing\n",
    "must hold sections": "- a\n",
    "holds itself": CLEAN + "loop: &a {again: *a}\n",
    "include must be a list": CLEAN + "include: other.yaml\n",
    "other.yaml cannot be read": CLEAN + "include: [other.yaml]\n",
    "lacks litellm_context_relay.handler": edited("[litellm_context_relay.handler]", "[]"),
    "did you mean context-relay": edited(STRATEGY, "  routing_strategy: context-rely\n"),
    "did you mean handoff_threshold": CLEAN + "    handof_threshold: 0.8\n",
    "did you mean anthropic?": CLEAN + "    handoff_providers: antropic\n",
    "account spare: model_info.context_relay.quota.window": edited("24h", "often"),
    "2 accounts have the model_info.id work": edited("id: spare", "id: work"),
    "sent to the provider": edited("order: 1", "context_relay: {}"),
    "belongs under callback_settings": CLEAN + "context_relay: {}\n",
    "entry 1 needs a model_name": edited("model_name", "name"),
    "NUM_WORKERS is above 1": edited(REDIS, "environment_variables: {NUM_WORKERS: 2}\n"),
}
WARNINGS = {
    "no group is a combo": edited(STRATEGY, ""),
    "no model_info.id": edited("id: work, ", ""),
    "KEY_UNSET is not set": edited("KEY_A", "KEY_UNSET"),
    "its variable is not set": edited("KEY_A", "sk-hunter2"),
    "window is unknown": edited(", max_input_tokens: 272000", ""),
    "must be a plain number": edited("272000", "272k"),
    "did you mean openai/": edited("openai/", "opnai/"),
    "handoff_model 'codr' is no model group; did you mean coder": CLEAN + "    handoff_model: codr\n",
    "'codr', which is no combo": CLEAN + "    combos: {codr: {}}\n",
    "move before a handoff is written": CLEAN + "    rotate_threshold: 0.8\n",
    "no Redis": edited(REDIS, ""),
    "redis_url keeps its default": edited(REDIS, "    redis_url: os.environ/URL_UNSET\n"),
    "line 19: 'callback_settings' replaces": CLEAN + "callback_settings: {}\n",
    "did you mean callback_settings": edited("callback_settings", "callbacks_settings"),
    "enable_anthropic_prompt_caching: true": edited("openai/local", "anthropic/claude-sonnet-4-5"),
    "set litellm_params.num_ctx to 272000": edited("openai/local", "ollama_chat/qwen3"),
    "set model_info.max_input_tokens to 8192": edited("openai/local", "ollama_chat/qwen3, num_ctx: 8192"),
    "LiteLLM will drop it": edited("openai/local", "chatgpt/gpt-5.4"),
}


@pytest.mark.parametrize("words", ERRORS)
def test_an_error_is_named_and_fails_the_check(run, words):
    result = run(ERRORS[words])
    assert result.exit_code == 1 and words in result.output, result.output


@pytest.mark.parametrize("words", WARNINGS)
def test_a_warning_is_named_and_passes_the_check(run, words):
    result = run(WARNINGS[words])
    assert result.exit_code == 0 and words in result.output, result.output


@pytest.mark.parametrize(
    "content",
    [
        edited("openai/local", "ollama_chat/qwen3, num_ctx: 272000"),
        edited("openai/local", "anthropic/claude-opus-4-6, cache_control_injection_points: [{location: message}]"),
        edited("openai/local", "anthropic/claude-opus-4-6").replace(
            "handler]", "handler]\n  enable_anthropic_prompt_caching: true"
        ),
    ],
    ids=["num_ctx", "injection points", "global caching"],
)
def test_a_provider_that_has_what_it_needs_gets_no_warning(run, content):
    assert "0 errors, 0 warnings" in run(content).output


@pytest.mark.parametrize(("version", "cause"), [("1.99.3", "too old"), ("1.111.0", "a part is missing")])
def test_a_litellm_release_that_the_proxy_would_refuse_is_an_error(run, tmp_path, version, cause):
    site = tmp_path / "site"
    for name, text in {
        f"litellm-{version}.dist-info/METADATA": f"Name: litellm\nVersion: {version}\n",
        "litellm/__init__.py": "raise ImportError('a part is missing')",
    }.items():
        (site / name).parent.mkdir(parents=True)
        (site / name).write_text(text)
    (tmp_path / "config.yaml").write_text(CLEAN)
    result = run_command("check", "config.yaml", env=bare_environment(tmp_path, PYTHONPATH=str(site)))
    assert result.returncode == 1 and f"cannot run on LiteLLM {version}" in result.stdout and cause in result.stdout


@pytest.mark.parametrize("endpoint", ["", "converse/", "invoke/"])
def test_a_bedrock_model_has_its_price_whichever_endpoint_is_named(run, endpoint):
    config = edited("openai/local", f"bedrock/{endpoint}anthropic.claude-sonnet-4-5-20250929-v1:0")
    result = run(config.replace("{id: work,", "{id: work, context_relay: {quota: {dollars: 5, window: 1d}},"))
    assert result.exit_code == 0 and "declared: $5 per 1d" in result.output, result.output


def test_a_model_has_its_window_but_not_its_price_at_another_provider_as_in_the_proxy(run):
    config = edited("gemini/gemini-2.5-pro", "hosted_vllm/gpt-4o")
    assert "128,000 (catalogue)" in run(config).output
    assert "no price for hosted_vllm/gpt-4o" in run(config.replace("tokens: 2M", "dollars: 5")).output


def test_no_account_is_called_while_the_config_has_an_error(run):
    result = run(CLEAN + "    handof_threshold: 0.8\n", "--live")
    assert result.exit_code == 1 and "no account was tried" in result.output and "Sending" not in result.output


def test_routing_groups_decide_which_groups_are_combos(run):
    config = yaml.safe_load(CLEAN)
    config["model_list"][0]["model_name"] = "cheap"
    relayed = {"group_name": "both", "models": ["cheap", "coder"], "routing_strategy": "context-relay"}
    config["router_settings"] = {"routing_groups": [relayed]}
    assert combos(run(json.dumps(config), "--json")) == {
        "cheap": ["spare"],
        "coder": ["work"],
        "both": ["work", "spare"],
    }
    stock = {"group_name": "plain", "models": ["cheap"], "routing_strategy": "least-busy"}
    config["router_settings"] = {"routing_strategy": "context-relay", "routing_groups": [stock]}
    assert combos(run(json.dumps(config), "--json")) == {"coder": ["work"]}


def test_included_files_join_lists_and_replace_mappings(run, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "first.yaml").write_text("include: [second.yaml, ../config.yaml]\n")
    extra = "model_list: [{model_name: coder, litellm_params: {model: gpt-4o}, model_info: {id: third}}]\n"
    (tmp_path / "parts" / "second.yaml").write_text(extra + "callback_settings: {}\n")
    result = run(CLEAN + "include: [parts/first.yaml]\n", "--json")
    assert combos(result) == {"coder": ["work", "spare", "third"]}
    assert "callback_settings replaces" in result.output and json.loads(result.output)["store"] == "embedded"


def test_a_token_dir_is_looked_into(run, tmp_path):
    config = edited("openai/local", "chatgpt/gpt-5.4").replace("id: work", "id: work, context_relay: {token_dir: w}")
    assert "context-relay login" in run(config).output
    write_login(tmp_path / "w", "ann")
    assert "0 warnings" in run(config).output


def test_a_config_of_any_shape_gets_a_report(run):
    rng = random.Random(0)

    def damaged(value):
        if rng.random() < 0.06:
            return rng.choice([None, 7, "x", True, [], [7], [[]], {}, {7: []}])
        if isinstance(value, dict):
            return {name: damaged(item) for name, item in value.items()}
        return [damaged(item) for item in value] if isinstance(value, list) else value

    config = yaml.safe_load(CLEAN)
    config["router_settings"]["routing_groups"] = [{"group_name": "g", "models": ["coder"], "routing_strategy": "lar1"}]
    for turn in range(60):
        config["router_settings"]["routing_groups"][0]["models"] = ["coder"] if turn % 4 == 0 else []
        assert "warning" in run(yaml.safe_dump(damaged(config))).output.splitlines()[-1]


def test_checking_does_not_import_litellm(run):
    run(CLEAN)
    code = "import sys, pathlib, litellm_context_relay.cli.check as c; c.check(pathlib.Path('config.yaml'), 0, 0)"
    command = [sys.executable, "-c", f"{code}; sys.exit('litellm' in sys.modules)"]
    assert subprocess.run(command, env={"LITELLM_MODE": "PRODUCTION"}, capture_output=True).returncode == 0
