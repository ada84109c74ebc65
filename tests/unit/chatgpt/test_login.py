import asyncio
import json
import time

import pytest

from litellm_context_relay.providers.chatgpt.files import TokenFile
from litellm_context_relay.providers.chatgpt.issuer import DeadLogin, Issuer, LoginFailed
from litellm_context_relay.providers.chatgpt.login import Login
from litellm_context_relay.providers.chatgpt.quota import read_usage
from tests.support.issuer import claims_of, login_record, write_login


def worker(path, clock=time.time):
    """Each has only the files in common with another, as workers do."""
    return Login(path, Issuer(), clock)


def serial(tokens):
    return claims_of(tokens.access)["serial"]


async def until(look):
    while not look():
        await asyncio.sleep(0.005)


def test_a_fresh_token_is_used_as_it_is(issuer, tmp_path):
    tokens = asyncio.run(worker(write_login(tmp_path, "ann")).tokens())
    assert (serial(tokens), tokens.account_id, issuer.paths) == (0, "ann", [])
    assert tokens.access not in repr(tokens) and tokens.refresh not in repr(tokens)


def test_many_requests_on_many_workers_make_one_refresh_off_the_event_loop(issuer, tmp_path):
    path = write_login(tmp_path, "ann", life=-5)
    issuer.open.clear()

    async def race():
        asked = asyncio.gather(*(login.tokens() for login in [worker(path) for _ in range(4)] * 25))
        await until(lambda: issuer.refreshes)  # the loop runs while the refresh is held
        issuer.open.set()
        return await asked

    assert {serial(tokens) for tokens in asyncio.run(race())} == {1}
    assert issuer.refreshes == ["ann/0"] and path.stat().st_mode & 0o777 == 0o600


def test_a_refresh_is_saved_even_if_its_request_is_cancelled(issuer, tmp_path):
    login = worker(write_login(tmp_path, "ann", life=-5))
    issuer.open.clear()

    async def leave_and_return():
        first = asyncio.create_task(login.tokens())
        await until(lambda: issuer.refreshes)
        first.cancel()
        issuer.open.set()
        return await login.tokens()

    assert serial(asyncio.run(leave_and_return())) == 1 and issuer.refreshes == ["ann/0"]


@pytest.mark.parametrize(
    "answer", [(401, {}), (400, {"error": {"code": "refresh_token_expired"}}), (400, {"error": "invalid_grant"})]
)
def test_a_refused_refresh_kills_the_login_everywhere_until_the_file_is_replaced(issuer, tmp_path, caplog, answer):
    path = write_login(tmp_path, "ann", life=-5)
    first, second = worker(path), worker(path)
    issuer.answers["ann"] = *answer, {}
    for login in (first, second):
        with pytest.raises(DeadLogin):
            asyncio.run(login.tokens())
    assert not first.alive() and not second.alive() and len(issuer.refreshes) == 1
    assert (
        "context-relay login" in caplog.text and "ann/0" not in caplog.text + (tmp_path / "auth.json.dead").read_text()
    )
    write_login(tmp_path, "ann", serial=70)
    assert first.alive() and second.account_id() == "ann"


@pytest.mark.parametrize(
    "answer", [(500, {}), (400, {"error": "try later"}), (429, {}), (403, "a firewall's page"), (200, {})]
)
def test_trouble_at_the_issuer_kills_nothing_and_is_not_retried_at_once(issuer, tmp_path, answer):
    now = time.time()
    login = worker(write_login(tmp_path, "ann", life=20), lambda: now)
    issuer.answers["ann"] = *answer, {}
    assert serial(asyncio.run(login.tokens())) == 0
    now += 25
    with pytest.raises(LoginFailed):
        asyncio.run(login.tokens())
    assert login.alive() and len(issuer.refreshes) == 1
    now += 25
    issuer.answers.clear()
    issuer.refreshes.clear()
    assert serial(asyncio.run(login.tokens())) == 1


def test_a_refusal_of_new_tokens_kills_the_login_for_a_while(issuer, tmp_path):
    now, path = time.time(), write_login(tmp_path, "ann")
    login = worker(path, lambda: now)
    asyncio.run(login.refused(asyncio.run(login.tokens())))
    assert not worker(path).alive()
    now += 16 * 60
    assert login.alive()


def test_a_token_that_could_not_be_saved_is_not_refreshed(issuer, tmp_path):
    login = worker(write_login(tmp_path, "ann", life=-5))
    (tmp_path / "auth.json.lock").mkdir()  # fails as a read-only directory does, even for root
    with pytest.raises(LoginFailed, match="cannot be written"):
        asyncio.run(login.tokens())
    assert issuer.refreshes == []


@pytest.mark.parametrize(
    "content",
    [None, b"", b"{", b"[]", b"\xff", b'{"access_token": "a\\nb"}', b'{"access_token": "a", "expires_at": 1}'],
)
def test_a_missing_or_broken_file_is_a_dead_login(issuer, tmp_path, content):
    if content is not None:
        (tmp_path / "auth.json").write_bytes(content)
    login = worker(tmp_path / "auth.json")
    with pytest.raises(DeadLogin):
        asyncio.run(login.tokens())
    assert not login.alive() and issuer.paths == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_windows_saved_is_read(tmp_path, encoding):
    (tmp_path / "auth.json").write_text(json.dumps(login_record("ann")), encoding=encoding)
    assert TokenFile(tmp_path / "auth.json").read().account_id == "ann"


def test_the_codex_clis_file_keeps_its_shape(issuer, tmp_path):
    path = tmp_path / "auth.json"
    path.write_text(json.dumps({"auth_mode": "chatgpt", "tokens": login_record("ann", life=-5)}))
    asyncio.run(worker(path).tokens())
    saved = json.loads(path.read_text())
    assert saved["auth_mode"] == "chatgpt" and saved["tokens"]["refresh_token"] == "ann/1"


def test_usage_is_read_beside_the_api_and_no_redirect_is_followed(issuer):
    path, base = "/backend-api/wham/usage", f"{issuer.url}/backend-api/codex/"
    issuer.answers[path] = 200, {"rate_limit": {"primary_window": {"used_percent": 40}}}, {}
    assert asyncio.run(read_usage(base, {})).windows[0].used == 0.4
    issuer.answers[path] = 307, {}, {"location": f"{issuer.url}/elsewhere"}
    assert asyncio.run(read_usage(base, {})) is None and issuer.paths == [path, path]
