"""Alerts, reports, sessions and the status line, on real proxies."""

import json
import subprocess

from tests.support.operating import COMMAND, bare_environment, run_command
from tests.support.rig import ADMIN, ALICE, BOB, Account, combo, eventually, two_proxies

pytestmark = two_proxies

ANN = "sk-{combo}-ann"
KEYS = {ANN: {"key_alias": "laptop", "user_id": "ann", "team_id": "t-{combo}", "team_alias": "Payments"}}


@combo(keys=KEYS)
def test_a_request_is_found_by_its_call_id_and_counted_for_its_sender(rig, tmp_path):
    talk = rig.conversation(session=f"billing-{rig.name}", key=ANN.format(combo=rig.name))
    talk.say()
    rig.set("a", used=1)
    call_id = talk.say().headers["x-litellm-call-id"]
    rig.conversation(session=None, key=BOB, proxy=1).say()

    (event,) = rig.admin(f"events?call_id={call_id}", proxy=1).json()["events"]
    assert (event["key_alias"], event["user"], event["account"]) == ("laptop", "ann", rig.id("b"))
    assert event["failed"][0]["account"] == rig.id("a") and event["failed"][0]["message"]
    assert len(rig.admin(f"events?team=t-{rig.name}&since=1h").json()["events"]) == 2
    assert rig.admin("events?until=soon").status_code == 400
    report = eventually(lambda: (found := rig.admin(f"report?combo={rig.name}").json())["requests"] == 3 and found)
    assert (report["moves"], report["errors_absorbed"]) == (1, 1)
    assert [(row["key_alias"], row["requests"]) for row in report["callers"]] == [("laptop", 2), (None, 1)]
    assert report["callers"][0]["input_tokens"] > 0 and BOB not in json.dumps(report)

    env = bare_environment(tmp_path, LITELLM_PROXY_URL=rig.url(1), LITELLM_PROXY_API_KEY=ADMIN)
    printed = {
        ("report", "--combo", rig.name): "laptop (Payments)",
        ("sessions", "--search", f"ING-{rig.name}"): rig.id("b"),
        ("events", "--call-id", call_id, "--since", "2001-01-01"): event["failed"][0]["message"],
        ("explain", f"billing-{rig.name}"): f"Failed: {rig.id('a')}: spent quota (HTTP 429)",
    }
    for arguments, expected in printed.items():
        assert expected in run_command(*arguments, env=env).stdout, arguments


@combo(a=Account(), b=Account(window=8000))
def test_the_status_line_tells_a_user_of_their_own_session_only(rig, tmp_path):
    rig.set("a", used=1, resets_in=2 * 3600 + 50)
    talk = rig.conversation(session=rig.name)
    talk.work(12)
    talk.say()

    def status_line(key):
        env = bare_environment(tmp_path, ANTHROPIC_BASE_URL=rig.url(1), ANTHROPIC_AUTH_TOKEN=key)
        sent = json.dumps({"session_id": rig.name})
        return subprocess.check_output([COMMAND, "statusline"], env=env, input=sent, text=True)

    printed = eventually(lambda: status_line(ALICE))  # it prints nothing if a busy proxy takes over a second
    account, model, window, shortened, waiting = printed.rstrip("\n").split(" · ")
    assert (account, model, window) == (rig.id("b"), "gpt-4.1", "8k")
    assert shortened.startswith("shortened from 1") and waiting.startswith(f"{rig.id('a')} back in ")
    assert status_line(BOB) == ""
    assert [rig.admin(f"me?session={rig.name}", key=key).status_code for key in (BOB, ADMIN)] == [404, 404]
    assert rig.admin(f"me?session={rig.name}", key="sk-wrong").status_code == 401
