"""One YAML file, read as LiteLLM reads it. No message quotes a line, which may hold a key."""

import re
from pathlib import Path

import yaml

from litellm_context_relay.cli.preflight.findings import Findings
from litellm_context_relay.config.names import shown
from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.core.records import Json

_CURLY = "\u2018\u2019\u201c\u201d\u201e"
_ODD_SPACES = "\u00a0\u202f\u2003\u2009\u200b\u3000\ufeff"
# Where a stray character makes the value wrong, not just ugly.
_EXACT_SECTIONS = frozenset({"model_name", "litellm_params", "router_settings", "callbacks", "master_key"})


def read_yaml(path: Path, findings: Findings) -> Json:
    text = _read_text(path)
    try:
        config = yaml.safe_load(text)
        _inspect(yaml.compose(text, yaml.SafeLoader), path, findings, set())
    except yaml.MarkedYAMLError as error:
        raise ConfigError(_syntax_message(path, text, error)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(
            f"{path}, line {line}: YAML does not allow the control character in it; is it UTF-8?"
        ) from None
    except (ValueError, RecursionError):
        raise ConfigError(f"{path} holds an impossible date or number, or is nested too deeply") from None
    if config is not None and not isinstance(config, dict):
        raise ConfigError(f"{path} must hold sections such as `model_list:`, but it is {shown(config)}")
    return config or {}


def _read_text(path: Path) -> str:
    try:
        return path.read_text()  # LiteLLM names no encoding either, and so gets the system's
    except OSError as error:
        raise ConfigError(f"{path} cannot be read: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise ConfigError(
            f"{path} is not {error.encoding.upper()}, so LiteLLM cannot read it; save it as such"
        ) from None


def _syntax_message(path: Path, text: str, error: yaml.MarkedYAMLError) -> str:
    marks = [mark for mark in (error.problem_mark, error.context_mark) if mark]
    number = marks[0].line if marks else 0
    lines = text.split("\n")
    # A parser often stumbles a line after the cause.
    for index in range(min(number, len(lines) - 1), max(number - 3, -1), -1):
        if cause := _typing_slip(lines[index]):
            return f"{path}, line {index + 1}: {cause}"
    problem = re.sub(r"'(?!<)[^' ]{4,}'", "'...'", ", ".join(filter(None, (error.context, error.problem))))
    if "escape" in problem:
        problem += "; put a Windows path in single quotes"
    return f"{path}, line {number + 1}: not valid YAML: {problem}"


def _typing_slip(line: str) -> str | None:
    code = re.split(r"(?:^| )#", line)[0]
    if code.startswith("```"):
        return "it is a Markdown code fence; remove it, and the closing one"
    if "\t" in code:
        return "YAML does not allow a tab here; use spaces"
    if any(space in code for space in _ODD_SPACES):
        return "it has a no-break or invisible space, as pasted text often does; retype the spaces"
    if any(quote in code for quote in _CURLY):
        return "it has curly quotes; use straight ones"
    if code.lstrip().startswith(("\u2013", "\u2014", "\u2022")):
        return "it starts with a long dash or a bullet; use -"
    if re.match(r"[ -]*\w+:[^\s/]", code):
        return "put a space after the colon"
    return None


def _inspect(node: yaml.Node | None, path: Path, findings: Findings, seen: set[int], exact: bool = False) -> None:
    """Report what is valid YAML but not what was meant."""
    if node is None or id(node) in seen:
        return
    seen.add(id(node))
    if isinstance(node, yaml.ScalarNode):
        edges = node.value[:1] + node.value[-1:]
        if node.style is None and any(character in _CURLY + _ODD_SPACES for character in edges):
            report = findings.error if exact else findings.warn
            report(f"{path}, line {node.start_mark.line + 1}: {_typing_slip(edges)}")
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _inspect(item, path, findings, seen, exact)
    else:
        names: set[str] = set()
        for key, value in node.value:
            name = str(key.value)
            if name in names and name != "<<":
                findings.warn(f"{path}, line {key.start_mark.line + 1}: {shown(name)} replaces an earlier one in full")
            names.add(name)
            _inspect(key, path, findings, seen, exact=True)
            _inspect(value, path, findings, seen, exact or name in _EXACT_SECTIONS)
