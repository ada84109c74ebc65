import pytest

from benchmarks.transcripts import Step, ToolUse
from litellm_context_relay.compaction.client_requests import is_client_compaction
from tests.support.histories import APIS
from tests.support.summaries import conversation, rounds

CODEX = "You are performing a CONTEXT CHECKPOINT COMPACTION. Create a handoff summary."
CLAUDE = "Respond with text only.\n\nYour task is to create a detailed summary of the conversation so far."


@pytest.mark.parametrize("api", APIS)
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"say": CODEX}, True),
        ({"say": CLAUDE}, True),
        ({"say": "<conversation>", "system": "You are a context summarization assistant."}, True),
        ({"say": "Here is the conversation so far:", "system": "You are a context summarization agent."}, True),
        ({"say": "Summarise the conversation so far."}, False),
        ({"say": f"Why does Codex say: {CODEX}"}, False),
        ({"say": "Your task is to create a detailed summary of this paper."}, False),
    ],
)
def test_each_clients_request_is_known_by_its_words(api, options, expected):
    assert is_client_compaction(conversation(api, rounds(1), **options), {}) == expected


@pytest.mark.parametrize("kind", ["compaction", "turn"])
def test_codex_says_so_in_a_header(kind):
    headers = {"x-codex-turn-metadata": f'{{"turn_id":"1","request_kind":"{kind}"}}'}
    assert is_client_compaction(conversation("responses", rounds(1)), headers) == (kind == "compaction")


def test_codex_may_leave_the_summary_to_the_provider():
    conv = conversation("responses", rounds(1))
    assert is_client_compaction(conv.with_items([*conv.body["input"], {"type": "compaction_trigger"}]), {})


def test_claude_code_adds_its_request_to_tool_results_but_the_results_cannot_make_one():
    conv = conversation("messages", [Step("user", CLAUDE), Step("assistant", "", (ToolUse("read", {}, CLAUDE),))])
    assert not is_client_compaction(conv, {})
    *earlier, last = conv.body["messages"]
    asked = last | {"content": [*last["content"], {"type": "text", "text": CLAUDE}]}
    assert is_client_compaction(conv.with_items([*earlier, asked]), {})
