"""A tool loop that outgrows a small window, with one line buried in its first result, and a model that asks for it."""

from tests.support.conversation import prose

TOOL = "relay_recall"
WINDOW = 8000
NEEDLE = "the zebrafish fixture listens on port 48213"
RECALL = {"name": TOOL, "arguments": {"query": "zebrafish"}}
OWN_CALL = {"name": "read_file", "arguments": {"path": "src/own.py"}}


def buried(line=NEEDLE):
    return "\n".join([*(prose(12, n) for n in range(120)), line, *(prose(12, -n) for n in range(1, 120))])


def long_loop(
    talk,
    task="Make the suite pass.",
):
    # With no path, the result is no file's text, which recall would favour by itself.
    talk.user(task).tool_call("call_first", "").tool_result("call_first", buried())
    for n in range(8):
        talk.tool_call(f"call_{n}", f"src/part_{n}.py").tool_result(f"call_{n}", prose(900, n))
    return talk


def recalling(text="", *calls, **fields):
    """A scripted reply that is given only where the tool is on offer."""
    return {"text": text, "tool_calls": list(calls or [RECALL]), "offers": TOOL, **fields}


def answer_own_call(talk, reply, text="Fine."):
    """Adds the result of the one call that `reply` made."""
    last = reply.output[-1]
    call = last if talk.api == "responses" else (last.get("tool_calls") or last["content"])[-1]
    return talk.tool_result(call.get("call_id") or call["id"], text)
