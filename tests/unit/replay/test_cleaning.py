import copy
import json
import re

import pytest

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.replay.blobs import Owner
from litellm_context_relay.replay.cleaning import clean
from litellm_context_relay.replay.owned import digests_in_items
from litellm_context_relay.wire import read
from tests.support.histories import APIS, history, problems

OPENAI = Account("a", "coder", "openai", "openai/gpt-5.5")
CLAUDE = Account("a", "coder", "anthropic", "anthropic/claude-sonnet-4-5")
GEMINI = Account("a", "coder", "gemini", "gemini/gemini-3-pro")
MISTRAL = Account("a", "coder", "mistral", "mistral/devstral")
HI = {"role": "user", "content": "Hi"}
each_api = pytest.mark.parametrize("api", APIS)


def owned(conv, account, items=None, **more):
    return dict.fromkeys(digests_in_items(items or conv.items), Owner(account=account, **more))


def cleaned(conv, owners, account=OPENAI, variant="", thorough=False):
    return clean(conv, owners, account, variant, thorough=thorough)[0]


def blobs(conv):
    return [blob for item in conv.items for blob in item.blobs]


def call_ids(conv):
    return [call.id for item in conv.items for call in item.calls]


def tool_loop(*ids, **more):
    messages = [HI]
    for id_ in ids:
        call = {"id": id_, "type": "function", "function": {"name": "run", "arguments": "{}"}, **more}
        messages += [{"role": "assistant", "tool_calls": [call]}, {"role": "tool", "tool_call_id": id_, "content": "x"}]
    return read("chat", {"messages": messages})


@each_api
def test_own_and_unknown_state_is_left_exactly_as_it_is(api):
    conv = read(api, history(api, 1, thinking=True))
    assert cleaned(conv, owned(conv, "a")) is conv and cleaned(conv, {}) is conv


@each_api
def test_a_move_removes_foreign_state_and_nothing_else(api):
    for seed in range(25):
        body = history(api, seed, thinking=True, result_words=5)
        before, conv = copy.deepcopy(body), read(api, body)
        cut = conv.cuts()[len(conv.cuts()) // 2]
        new = cleaned(conv, owned(conv, "a") | owned(conv, "b", conv.items[:cut]))
        assert not problems(api, new.body) and body == before
        assert new.items[cut - len(conv.items) :] == conv.items[cut:]
        early = new.items[: cut - len(conv.items)]
        assert not any(item.blobs or "id" in item.raw for item in early)
        said = [[(i.text, i.calls, i.results) for i in c.items if i.text or i.calls or i.results] for c in (conv, new)]
        assert said[0] == said[1]


def test_changed_text_removes_thinking_signed_over_other_text_but_not_reasoning():
    conv = read("messages", history("messages", 1, thinking=True))
    assert not blobs(cleaned(conv, owned(conv, "a"), variant="v")) and not blobs(cleaned(conv, {}, variant="v"))
    assert not blobs(cleaned(conv, owned(conv, "a", variant="v")))
    assert cleaned(conv, owned(conv, "a", variant="v"), variant="v") is conv
    conv = read("responses", history("responses", 1, thinking=True))
    assert cleaned(conv, owned(conv, "a"), variant="v") is conv and cleaned(conv, {}, variant="v") is conv


def test_thinking_goes_with_the_thinking_that_its_signature_covers():
    conv = read("messages", history("messages", 1, thinking=True))
    first, second, third, *_ = blobs(conv)
    owners = {first.digest: Owner(account="b"), second.digest: Owner(account="a", after=first.digest)}
    assert blobs(cleaned(conv, owners | {third.digest: Owner(account="a")})) == [third]


@each_api
def test_after_a_refusal_unknown_state_goes_or_else_the_accounts_own(api):
    conv = read(api, history(api, 2, thinking=True))
    late = conv.items[conv.cuts()[3] :]
    assert blobs(cleaned(conv, owned(conv, "a", late), thorough=True)) == [b for item in late for b in item.blobs]
    assert not list(digests_in_items(cleaned(conv, owned(conv, "a"), thorough=True).items))


def test_reasoning_and_its_partner_lose_their_ids_together():
    reasoning = {"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": "x"}
    answer = {"type": "message", "id": "msg_1", "role": "assistant", "content": "Yes."}
    conv = read("responses", {"input": [HI, reasoning, answer]})
    assert [list(i.raw) for i in cleaned(conv, owned(conv, "b", conv.items[1:2])).items[1:]] == [
        ["type", "role", "content"]
    ]
    new = cleaned(conv, owned(conv, "b", conv.items[2:]))
    assert blobs(new) and not any("id" in item.raw for item in new.items)


def test_litellms_wrapper_names_an_owner_that_the_store_does_not_know():
    item = {"type": "reasoning", "encrypted_content": "litellm_enc:bW9kZWxfaWQ6d29yaw==;blob"}
    assert cleaned(read("responses", {"input": [HI, item]}), {}).body["input"] == [HI]


def test_every_chat_carrier_of_a_blob_is_emptied_and_an_empty_message_goes():
    thought = {"type": "thinking", "thinking": "Hm.", "signature": "SECRET-1"}
    carriers = {
        "thinking_blocks": [thought],
        "reasoning_items": [{"type": "reasoning", "encrypted_content": "SECRET-2"}],
        "reasoning_details": [{"type": "reasoning.encrypted", "data": "SECRET-3"}],
        "provider_specific_fields": {"thought_signatures": ["SECRET-4"], "thinking_blocks": [thought], "other": 1},
    }
    messages = [HI, {"role": "assistant", "content": [thought]}, {"role": "assistant", "content": "Yes.", **carriers}]
    conv = read("chat", {"messages": messages})
    kept = {"role": "assistant", "content": "Yes.", "provider_specific_fields": {"other": 1}}
    assert cleaned(conv, owned(conv, "b")).body["messages"] == [HI, kept]


@pytest.mark.parametrize(
    "conv",
    [
        tool_loop("call_1__thought__SECRET", provider_specific_fields={"thought_signature": "SECRET"}),
        tool_loop("call_1", extra_content={"google": {"thought_signature": "SECRET"}}),
    ],
)
def test_a_gemini_signature_stays_with_its_account(conv):
    assert cleaned(conv, owned(conv, "a"), GEMINI) is conv
    moved = cleaned(conv, owned(conv, "b"), GEMINI).body
    assert "SECRET" not in json.dumps(moved) and not problems("chat", moved)


@pytest.mark.parametrize(
    ("account", "thinking", "open_loop", "stays"),
    [
        (CLAUDE, "enabled", True, False),
        (CLAUDE, "enabled", False, True),
        (CLAUDE, "adaptive", True, True),
        (OPENAI, "enabled", True, True),
    ],
)
def test_thinking_is_turned_off_only_for_a_tool_loop_that_claude_would_refuse(account, thinking, open_loop, stays):
    body = history("messages", 1, thinking=True, open_loop=open_loop) | {"thinking": {"type": thinking}}
    conv = read("messages", body)
    assert ("thinking" in cleaned(conv, owned(conv, "b"), account).body) == stays
    assert "thinking" in cleaned(conv, owned(conv, "a", variant="v"), account, "v").body


@pytest.mark.parametrize(
    ("account", "ids", "shape"),
    [
        (OPENAI, ("x" * 41, "x" * 42), r".{1,40}"),
        (CLAUDE, ("run:0", "run.0", "same", "same"), r"[\w-]+"),
        (MISTRAL, ("call_1", "toolu_2"), r"[a-zA-Z0-9]{9}"),
    ],
)
def test_refused_call_ids_are_rewritten_alike_on_every_turn(account, ids, shape):
    earlier, later = cleaned(tool_loop(*ids), {}, account), cleaned(tool_loop(*ids, "z" * 70), {}, account)
    assert not problems("chat", later.body) and later.items[: len(earlier.items)] == earlier.items
    assert len(set(call_ids(earlier))) == len(ids) and all(re.fullmatch(shape, id_) for id_ in call_ids(earlier))


@each_api
def test_call_ids_are_rewritten_in_each_wire_format(api):
    new = cleaned(read(api, history(api, 4)), {}, MISTRAL)
    assert not problems(api, new.body) and {len(id_) for id_ in call_ids(new)} == {9}


def test_an_odd_call_id_stays_where_it_was_issued_or_is_accepted():
    conv = tool_loop("chatcmpl-tool-" + "f" * 32)
    assert cleaned(conv, owned(conv, "a")) is conv and cleaned(conv, {}, GEMINI) is conv
    answer = read("responses", {"input": [{"type": "function_call_output", "call_id": "x" * 99, "output": "ok"}]})
    assert cleaned(answer, {}) is answer


def searched(number):
    """The blocks of one of Claude's web searches, and of the answer that cites it."""
    page = {"type": "web_search_result", "url": "https://example.com", "title": "Dates"}
    results = {"type": "web_search_tool_result", "content": [page | {"encrypted_content": f"SECRET-{number}"}]}
    return [
        {"type": "server_tool_use", "id": f"srvtoolu_{number}", "name": "web_search", "input": {"query": "leap"}},
        results | {"tool_use_id": f"srvtoolu_{number}"},
        {"type": "text", "text": "Found.", "citations": [{"encrypted_index": f"SECRET-{number}"}]},
    ]


def test_another_accounts_web_search_becomes_text_and_its_citations_go():
    turns = [searched(1), searched(1)[2:], searched(2), searched(2)[2:]]
    conv = read("messages", {"messages": [m for turn in turns for m in (HI, {"role": "assistant", "content": turn})]})
    assert cleaned(conv, owned(conv, "a"), CLAUDE) is conv
    new = cleaned(conv, owned(conv, "a") | owned(conv, "b", conv.items[:2]), CLAUDE)
    assert new.items[1].text == "[Web search: leap]\n- Dates (https://example.com)\nFound."
    assert "SECRET-1" not in json.dumps(new.body) and new.items[4:] == conv.items[4:]


def test_a_citation_whose_search_was_compacted_away_goes_after_a_refusal():
    conv = read("messages", {"messages": [HI, {"role": "assistant", "content": searched(1)[2:]}]})
    assert cleaned(conv, {}, CLAUDE) is conv
    assert "SECRET" not in json.dumps(cleaned(conv, {}, CLAUDE, thorough=True).body)


def test_a_web_search_in_chat_loses_its_unanswered_call_too():
    call = {"id": "srvtoolu_1", "type": "function", "function": {"name": "web_search", "arguments": '{"query":"leap"}'}}
    fields = {"web_search_results": [searched(1)[1]], "citations": [searched(1)[2]["citations"]]}
    answer = {"role": "assistant", "content": "Found.", "tool_calls": [call], "provider_specific_fields": fields}
    conv = read("chat", {"messages": [HI, answer, HI]})
    new = cleaned(conv, owned(conv, "b"))
    assert "SECRET" not in json.dumps(new.body) and not problems("chat", new.body) and "Dates" in new.items[1].text


@pytest.mark.parametrize("account", [OPENAI, MISTRAL, CLAUDE], ids=lambda account: account.provider)
def test_a_search_whose_results_the_client_dropped_is_no_open_call(account):
    loop = tool_loop("srvtoolu_1", "call_2").body["messages"]
    conv = read("chat", {"messages": loop[:2] + loop[3:]})
    new = cleaned(conv, {}, account)
    assert not problems("chat", new.body) and len(call_ids(new)) == 1 and "Web search" in new.items[1].text
    assert len(call_ids(cleaned(tool_loop("srvtoolu_1"), {}, account))) == 1


def test_a_long_id_is_renamed_for_any_model_once_it_is_known_to_be_foreign_or_refused():
    conv = tool_loop("x" * 57)
    refused, gone = clean(conv, {}, GEMINI, "", thorough=True)
    later = [cleaned(conv, owners, GEMINI) for owners in (dict.fromkeys(gone, Owner(account="")), owned(conv, "b"))]
    assert len(call_ids(refused)[0]) <= 40 and [each.body for each in later] == [refused.body] * 2
