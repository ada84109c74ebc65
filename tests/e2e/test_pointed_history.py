"""History that a request only points to: Anthropic's threads, item references and stored responses."""

import anthropic
import openai
import pytest

from tests.support.conversation import anthropic_client, openai_client
from tests.support.deployment import ESTABLISHED, UNCACHED
from tests.support.recalling import TOOL
from tests.support.rig import ALICE, Account, combo, on, proxy, streamed_or_not, two_proxies


@on("messages")
def test_the_anthropic_sdks_tool_runner_finishes_its_task_across_a_move(rig):
    @anthropic.beta_tool
    def read_file(path: str) -> str:
        """Reads a file."""
        rig.set("a", used=1)
        return f"FACT-read of {path}"

    rig.script("abc", *({"tool_calls": [{"name": "read_file", "arguments": {"path": path}}]} for path in "xy"))
    runner = anthropic_client(rig.url(), ALICE).beta.messages.tool_runner(
        model=rig.name, max_tokens=100, tools=[read_file], messages=[{"role": "user", "content": "TASK-mark"}]
    )
    assert runner.until_done().content[0].text == f"Answered by {rig.id('b')}."
    assert all("TASK-mark" in call.text and call.tools and "thread" not in call.body for call in rig.calls())
    assert "FACT-read of x" in rig.last().text and "FACT-read of y" in rig.last().text and not rig.refusals()


@on("responses")
@combo(a=Account(), b=Account(model="messages"))
def test_item_references_reach_another_provider_as_text(rig):
    talk = rig.conversation(session=None)
    rig.script("ab", {"text": "FACT-first"}, {"text": "FACT-second"})
    for question in ("Name a colour.", "Why?"):
        talk.say(question)
        talk.items[-1] = {"type": "item_reference", "id": talk.items[-1]["id"]}
        rig.set("a", used=1)
    assert talk.say("Sure?").account == "b" and "FACT-first" in rig.last().text and "FACT-second" in rig.last().text


@on("responses")
@combo(a=Account(state={"used": 1}), b=Account(model="messages"))
def test_a_stored_conversation_never_goes_to_an_account_that_could_not_hold_it(rig):
    assert rig.conversation(conversation="conv_1").say("What did we decide?").status == 429 and rig.tried() == "a"


@on("responses")
@combo(a=Account(), spare=Account(model="messages", group="spare"))
def test_a_fallback_group_gets_the_history_behind_a_response_id(rig):
    talk = rig.conversation(chained=True, fallbacks=[f"{rig.name}-spare"])
    talk.say("FACT-first")
    rig.set("a", used=1)
    assert talk.say().account == "spare" and "FACT-first" in rig.last().text


@on("responses")
@streamed_or_not
@proxy(ESTABLISHED)
def test_a_chain_holds_what_the_client_was_given(rig):
    talk = rig.conversation(chained=True, guardrails=["said"], **UNCACHED)
    rig.script("a", {"text": "It is SAID-secret."})
    given = talk.say().text
    rig.set("a", used=1)
    assert talk.say().account == "b" and given in rig.last().text
    assert rig.stream or (given == "It is MASKED-said." and "SAID-secret" not in rig.last().text)


@two_proxies
@on("responses")
@streamed_or_not
@combo(a=Account(window=8000))
def test_a_joined_response_is_fetched_as_it_was_given(rig):
    talk = rig.conversation()
    talk.work(8, said=10, read=2000)
    rig.script("a", {"text": "Looking.", "tool_calls": [{"name": TOOL, "arguments": {"query": "step"}}]})
    reply = talk.say()
    retrieve = openai_client(rig.url(1), ALICE).responses.retrieve
    with pytest.raises(openai.NotFoundError):  # which shows us the provider's own id
        retrieve(reply.id)
    path = next(path for path in rig.control.accounts()[rig.id("a")]["polls"] if "/responses/" in path)
    call = {"type": "function_call", "id": "fc_1", "call_id": "call_1", "name": TOOL, "arguments": "{}"}
    tools = [{"type": "function", "name": TOOL, "parameters": {}}]
    first_round = {
        "id": path.rpartition("/")[2],
        "created_at": 1,
        "object": "response",
        "output": [call],
        "tools": tools,
    }
    rig.set("a", pages={path: {"status": 200, "body": first_round}})
    fetched = retrieve(reply.id)
    assert fetched.output_text == reply.text == f"Looking.Answered by {rig.id('a')}." and TOOL not in fetched.to_json()
