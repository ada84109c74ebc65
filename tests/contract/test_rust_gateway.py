"""With `LITELLM_RUST_FIRST`, a Rust gateway answers some requests itself. It must leave a combo's to Python."""

import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from tests.support.rig import ProxySetup, eventually, on, proxy, streamed_or_not

RELEASE = tuple(map(int, version("litellm").split(".")[:2]))
MASTER = "sk-test-master-0123456789abcdef0123456789"
# The gateway would take these requests if the config named no callback: Messages, the master key, no `custom_auth`.
RUST_FIRST = ProxySetup(
    config={"general_settings": {"custom_auth": None, "master_key": MASTER}},
    env={"LITELLM_RUST_FIRST": "1", "PATH": str(Path(sys.executable).parent)},
)
pytestmark = [
    proxy(RUST_FIRST),
    pytest.mark.skipif(RELEASE < (1, 112), reason="this LiteLLM has no Rust gateway that starts"),
]


@on("messages")
@streamed_or_not
def test_a_combo_is_relayed_behind_the_gateway(rig):
    eventually(lambda: "forwarding gateway listening" in rig.output())
    rig.set("a", used=1)
    reply = rig.conversation(key=MASTER).say()
    assert reply.account == "b" and rig.id("a") in reply.reason
