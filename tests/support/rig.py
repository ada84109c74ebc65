"""End-to-end tests: real `litellm --config` processes, a real redis-server and the SDKs, before simulated accounts.

Ask for the `rig` fixture. One proxy serves many tests, and each test has a combo of its own, which is
accounts a, b and c unless the `combo` marker says otherwise:

    @every_api                       # or on("messages"); the test need not take `api` and `stream` as arguments
    @streamed_or_not
    @combo(a=Account(), b=Account(window=16_000, params={"order": 2}), settings={"return_after": "1s"})
    def test_a_spent_account_is_passed_over(rig):
        talk = rig.conversation()    # tests.support.conversation; on the test's API, as ALICE, in session "main"
        rig.set("a", used=1)         # any field of litellm_context_relay.demo.simulator.settings.SimulatorSettings
        reply = talk.say("Hello.")
        assert reply.account == "b" and "Hello." in rig.last().text

`combo` also takes `upstream` (the API that the accounts speak, a key of `fleet.MODELS`; by default a parameter named
`upstream`, else the client's), `config` (merged into the proxy's config) and `keys` ({"sk-{combo}-x": fields of
LiteLLM's UserAPIKeyAuth}). In all of them `{combo}` stands for the combo's name.
An account's id, and its name at the simulator, is `rig.id("a")`.
`Account(group="spare")` goes into the model group `{combo}-spare`, which is routed as stock.

A test marked `two_proxies` also has `rig.conversation(1)`, on a second proxy with the same Redis. For a config that
would disturb other tests, put `proxy(ProxySetup(config=..., files=..., env=...))` on a test, or in a module's
`pytestmark`. Each proxy takes about ten seconds to start, so share the ProxySetup object. `spread` runs a test's cases
with no proxy, but for those that it names.

Without redis-server there is one proxy, on the embedded store, and a test that touches `rig.redis` is skipped; with
CI=true that is a failure. Wait with `eventually`, and hold a call open with the simulator's `hang` faults.
"""

import json
import time
from urllib.parse import quote

import httpx
import pytest

from tests.support.conversation import Conversation
from tests.support.fleet import ADMIN, ALICE, BOB, CAROL, SHARED, SHARED_PAIR, Account, ProxySetup
from tests.support.redis_servers import require_redis

__all__ = ["ADMIN", "ALICE", "BOB", "CAROL", "Account", "ProxySetup"]

APIS = ("chat", "responses", "messages")
HANDOFF = "<context_handoff>"

combo = pytest.mark.combo
proxy = pytest.mark.proxy
two_proxies = proxy(SHARED_PAIR)


def on(*apis):
    return pytest.mark.parametrize("api", apis)


every_api = on(*APIS)
streamed = pytest.mark.parametrize("stream", [True], ids=["streamed"])
streamed_or_not = pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])


def spread(*proxied, apis=APIS, modes=("whole", "streamed")):
    """Every API in every mode on the fake upstream, and the cases named, such as "chat-whole", through the proxy too.

    It is for the relay's own work. A test of what LiteLLM makes of an API or a stream needs the proxy in every case.
    """
    cases = {f"{api}-{mode}": (api, mode == "streamed") for api in apis for mode in modes}
    on_the_fake = [pytest.param(*case, True, id=f"fake-{name}") for name, case in cases.items()]
    on_the_proxy = [pytest.param(*cases[name], False, id=f"proxy-{name}") for name in proxied]
    return pytest.mark.parametrize(("api", "stream", "fake"), on_the_fake + on_the_proxy)


def eventually(look, seconds=20):
    """The first true value that `look` gives. Fails the test if none comes in time."""
    deadline = time.monotonic() + seconds
    pause = 0.01
    while not (value := look()):
        assert time.monotonic() < deadline, f"still {value!r} after {seconds} s"
        time.sleep(pause)
        pause = min(0.2, pause * 1.5)
    return value


def provider_error(status, message, headers=None, **fields):
    """A value for an account's `error`."""
    return {"status": status, "headers": headers or {}, "body": {"error": {"message": message, **fields}}}


def throttled(seconds):
    return provider_error(429, "Rate limit reached.", {"retry-after": str(seconds)}, code="rate_limit_exceeded")


class Rig:
    def __init__(self, spec, fleet, control, api, stream):
        self.name, self.fleet, self.control, self.api, self.stream = spec.name, fleet, control, api, stream
        self.id, self.accounts = spec.id, list(spec.accounts)
        self.http = httpx.Client(trust_env=False, timeout=90, verify=False)

    def url(self, proxy=0):
        assert proxy == 0 or self.fleet.setup is not SHARED, "a test that needs a second proxy is marked two_proxies"
        return self.fleet.proxies[proxy % len(self.fleet.proxies)].url

    def conversation(self, proxy=0, **options):
        usual = {"url": self.url(proxy), "key": ALICE, "model": self.name, "api": self.api, "stream": self.stream}
        return Conversation(**usual | options)

    def admin(self, route, body=None, *, key=ADMIN, proxy=0):
        """GETs /context-relay/`route`, or POSTs `body` to it."""
        headers = {"authorization": f"Bearer {key}"} if key else {}
        url = f"{self.url(proxy)}/context-relay/{route}"
        return self.http.request("GET" if body is None else "POST", url, json=body, headers=headers)

    def set(self, *accounts, **fields):
        for account in accounts:
            self.control.set(self.id(account), **fields)

    def script(self, accounts, *replies):
        """Queues `ScriptedReply` dicts, shared by `accounts` ("ab", or a list of names)."""
        self.control.script([self.id(account) for account in accounts], replies)

    def log(self, account=None):
        """The `provider.Call`s that this combo's accounts received, by short name, summary calls included."""
        calls = self.control.calls(self.id(account or ""))
        for call in calls:
            call.account = call.account.removeprefix(self.id(""))
        return [call for call in calls if account in (None, call.account)]

    def calls(self, account=None):
        return [call for call in self.log(account) if not call.summary]

    def summaries(self, account=None):
        return [call for call in self.log(account) if call.summary]

    def last(self):
        return self.calls()[-1]

    def tried(self):
        """The accounts that were called, in order, as "a b b"."""
        return " ".join(call.account for call in self.calls())

    def refusals(self):
        """What the provider found wrong with requests themselves."""
        return [
            call.refusal for call in self.log() if call.status in (400, 404) and "credit balance" not in call.refusal
        ]

    @property
    def redis_server(self):
        require_redis()
        return self.fleet.redis

    @property
    def redis(self):
        return self.redis_server.client

    def redis_keys(self, kind="*"):
        """This combo's Redis keys of one kind."""
        return sorted(self.redis.scan_iter(f"context_relay:{kind}:*{self.name}*", count=10_000))

    def handoffs(self):
        """This combo's stored handoffs: as Redis holds them, or from the admin route on the embedded store."""
        if self.fleet.redis is None:
            return self._listed_handoffs()
        return [json.loads(value) for key in self.redis_keys("handoff") if (value := self.redis.get(key))]

    def _listed_handoffs(self):
        found, cursor = [], ""
        while True:
            page = self.admin(f"handoffs?limit=200{cursor}").raise_for_status().json()
            found += [handoff for handoff in page["handoffs"] if handoff["comboName"].startswith(self.name)]
            if not page["next"]:
                return found
            cursor = f"&cursor={quote(page['next'])}"

    def with_handoff(self, **options):
        """A conversation on account a that said FACT-early, and whose handoff is now stored."""
        talk, before = self.conversation(**options), len(self.handoffs())
        self.set("a", used=0.9)
        assert talk.say("Rename the config loader. FACT-early").account == "a"
        eventually(lambda: len(self.handoffs()) > before)
        return talk

    def output(self):
        """All that the proxies have printed."""
        return "\n".join(server.output() for server in self.fleet.proxies)
