"""A Responses WebSocket stays on one account, so a combo turns it away."""

import json

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from tests.support.rig import ALICE, Account, combo


def open_socket(rig, query=""):
    url = f"{rig.url().replace('http', 'ws', 1)}/v1/responses{query}"
    return connect(url, additional_headers={"authorization": f"Bearer {ALICE}"}, proxy=None, open_timeout=60)


def test_a_socket_for_a_combo_gets_the_status_on_which_codex_goes_over_to_http(rig):
    with pytest.raises(InvalidStatus) as refused:
        open_socket(rig, f"?model={rig.name}")
    assert refused.value.response.status_code == 426 and not rig.calls()


@combo(a=Account(), plain=Account(group="plain"), upstream="responses")
def test_a_socket_that_names_a_combo_only_in_its_first_frame_is_told_so_and_closed(rig):
    with open_socket(rig) as socket:
        socket.send(json.dumps({"type": "response.create", "model": rig.name, "input": "Hello."}))
        event = json.loads(socket.recv(60))
        with pytest.raises(ConnectionClosed):
            socket.recv(60)
    assert (event["status"], event["error"]["code"]) == (426, "http_only") and not rig.calls()
