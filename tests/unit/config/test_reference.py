"""docs/configuration.md and docs/providers.md against the code."""

import re
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from litellm_context_relay.cli import main
from litellm_context_relay.config.account import AccountSettings, read_account_settings
from litellm_context_relay.config.settings import GLOBAL, ComboSettings, Settings, read_settings

DOCS = Path(__file__).parents[3] / "docs"
PAGE = (DOCS / "configuration.md").read_text()
TABLES = "".join(re.findall(r"^\| Setting \| Default .*?\n\n", PAGE, re.MULTILINE | re.DOTALL))
ROWS = re.findall(r"^\| `(\w+)` \| (.+?) \|", TABLES, re.MULTILINE)
MODELS = {name: model for model in (ComboSettings, AccountSettings) for name in model.model_fields}
MODELS |= dict.fromkeys(GLOBAL, Settings)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def test_every_setting_is_listed_once():
    assert sorted(name for name, _ in ROWS) == sorted(MODELS)


@pytest.mark.parametrize(("name", "default"), ROWS)
def test_the_listed_default_is_the_real_one(name, default):
    typed = {name: yaml.safe_load(default.strip("`"))} if default.startswith("`") else None
    real = getattr(MODELS[name](), name)
    assert real == (getattr(MODELS[name](**typed), name) if typed else None) or (real, typed) == ((), None)


def test_the_example_gives_the_report_that_is_shown(tmp_path):
    (tmp_path / "config.yaml").write_text(blocks(PAGE, "yaml")[0])
    env = {"KEY_A": "a", "KEY_B": None, "LITELLM_MODE": "PRODUCTION"}
    result = CliRunner().invoke(main, ["check", str(tmp_path / "config.yaml")], env=env)
    assert result.output == blocks(PAGE, "console")[0].partition("\n")[2]


def test_the_example_of_error_rules_is_valid():
    (example,) = (block for block in blocks(PAGE, "yaml") if block.startswith("errors:"))
    assert [rule.means for rule in read_settings(yaml.safe_load(example)).defaults.errors] == ["spent", "server"]


def test_the_examples_of_quotas_are_valid():
    (example,) = (block for block in blocks(PAGE, "yaml") if block.startswith("quota:"))
    assert list(map(str, read_account_settings(yaml.safe_load(example)).quota)) == [
        "$50 until 00:00 America/Los_Angeles",
        "10,000 requests until Monday 09:00 UTC",
        "2,000,000 tokens per 5h",
    ]


def test_the_provider_examples_are_valid():
    quota, logins = map(yaml.safe_load, blocks((DOCS / "providers.md").read_text(), "yaml"))
    read = [read_account_settings(one["model_info"]["context_relay"]) for one in (quota, *logins["model_list"])]
    assert [(len(one.quota), bool(one.token_dir)) for one in read] == [(2, False), (0, True), (0, True)]
