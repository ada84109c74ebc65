"""The fixtures behind `tests.support.rig`."""

import os
from contextlib import ExitStack, closing

import pytest

from litellm_context_relay.demo.simulator.control import Control, start_simulator
from tests.support.fleet import ISSUER_PORT, Account, Combo, Fleet, merge, parameters, setup_of, uses_rig
from tests.support.issuer import FakeIssuer
from tests.support.redis_servers import require_redis

# At start LiteLLM asks each of the thousand deployments for its list of models, which the simulator does not have.
NO_DISCOVERY = {"general_settings": {"disable_model_info_refresh": True}}


def combo_of(item, name):
    mark, given = item.get_closest_marker("combo"), parameters(item)
    declared = dict(mark.kwargs) if mark else {}
    upstream = declared.pop("upstream", None) or given.get("upstream") or given.get("api", "chat")
    extras = {part: declared.pop(part, {}) for part in ("settings", "config", "keys")}
    extras["config"] = merge(extras["config"], NO_DISCOVERY)
    return Combo(name, declared or dict.fromkeys("abc", Account()), upstream, **extras)


class Fleets:
    """A proxy reads its config once, so each starts with the combos of all the selected tests that will use it."""

    def __init__(self, items, simulator_url, folders, stack):
        self._items = [item for item in items if uses_rig(item)]
        self.combos = {item: combo_of(item, f"combo{n:04}") for n, item in enumerate(self._items)}
        self._url, self._folders, self._stack = simulator_url, folders, stack
        self._last = {setup_of(item): item for item in self._items}
        self._running = {}

    def ready(self, setup):
        if setup.names_redis or (setup.redis and os.environ.get("CI")):
            require_redis()
        if setup not in self._running:
            combos = [self.combos[item] for item in self._items if setup_of(item) is setup]
            self._running[setup] = Fleet(setup, combos, self._url, self._folders.mktemp("proxy"))
            self._stack.callback(self._running[setup].stop)
        for server in self._running[setup].proxies[: setup.count]:
            server.wait()
        return self._running[setup]

    def done(self, item):
        """Stops the proxies of `item` if it was the last test to need them. Idle ones still take memory and time."""
        if item is self._last[setup_of(item)]:
            self._running.pop(setup_of(item)).stop()


@pytest.fixture(scope="session")
def simulator(tmp_path_factory):
    """The controls of the one simulator. Its address is `url`."""
    with (
        start_simulator(tmp_path_factory.mktemp("simulator")) as server,
        closing(Control(server.wait().url)) as control,
    ):
        yield control


@pytest.fixture(scope="session")
def issuer():
    """The shared proxies' sign-in service. It is up before they start, so it sees all that they ask."""
    with FakeIssuer(ISSUER_PORT) as server:
        yield server


@pytest.fixture(scope="session")
def fleets(request, simulator, issuer, tmp_path_factory):
    with ExitStack() as stack:
        yield Fleets(request.session.items, simulator.url, tmp_path_factory, stack)


@pytest.fixture
def api():
    return "chat"


@pytest.fixture
def stream():
    return False


@pytest.fixture
def fake():
    """Whether this case runs on the fake upstream, which `rig.spread` decides."""
    return False


@pytest.fixture
def rig(request, api, stream, fake):
    # These load the SDKs and LiteLLM, which takes seconds that a run of other tests need not spend.
    if fake:
        from tests.support.fake_rig import FakeRig

        spec = combo_of(request.node, "combo")
        with closing(FakeRig(spec, api, stream)) as rig:
            yield with_accounts_set(rig, spec)
        return
    from tests.support.rig import Rig

    fleets = request.getfixturevalue("fleets")
    spec, fleet = fleets.combos[request.node], fleets.ready(setup_of(request.node))
    rig = Rig(spec, fleet, request.getfixturevalue("simulator"), api, stream)
    printed = [len(server.output()) for server in fleet.proxies]
    with rig.http:
        yield with_accounts_set(rig, spec)
    # Shown by pytest only when the test has failed.
    for server, start in zip(fleet.proxies, printed, strict=False):
        print(server.output()[start:][-4000:])
    fleets.done(request.node)


def with_accounts_set(rig, spec):
    for name, account in spec.accounts.items():
        rig.set(name, **{"window": account.window, **account.state})
    return rig
