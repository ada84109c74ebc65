"""One proxy with PostgreSQL and no models in its config file. Each test adds the models of its own combo."""

import os
from contextlib import ExitStack

import pytest

from tests.database.postgres import running_postgres
from tests.support.fixtures import api, simulator, stream
from tests.support.fleet import Account, Combo, Fleet, ProxySetup, deployment, fill
from tests.support.rig import Rig

__all__ = ["api", "simulator", "stream"]

MASTER = "sk-test-master-0123456789abcdef0123456789"


class DatabaseRig(Rig):
    def manage(self, method, path, **body):
        """Calls one of LiteLLM's own management routes, and returns its JSON."""
        headers = {"authorization": f"Bearer {MASTER}"}
        reply = self.http.request(method, self.url() + path, json=None if method == "GET" else body, headers=headers)
        assert reply.is_success, reply.text
        return reply.json()

    def add(self, name, **fields):
        """Adds an account to the test's combo. `fields` are those of `Account`."""
        account = Account(**fields)
        self.set(name, window=account.window)
        model = deployment(Combo(self.name, {}, self.api, {}, {}, {}), name, account)
        self.manage("POST", "/model/new", **fill(model, simulator=self.control.url))

    def edit(self, name, **changes):
        self.manage("PATCH", f"/model/{self.id(name)}/update", **changes)

    def new_key(self, **fields):
        return self.manage("POST", "/key/generate", **fields)["key"]

    def new_team(self, **fields):
        return self.manage("POST", "/team/new", **fields)["team_id"]

    def shown(self):
        """The combo's rows in `status`, in order, by short name."""
        (combo,) = self.manage("GET", f"/context-relay/status?combo={self.name}")["combos"]
        return {account["id"].removeprefix(self.id("")): account for account in combo["accounts"]}

    def spend_rows(self, key, *, summaries=False):
        rows = self.manage("GET", f"/spend/logs?api_key={key}")
        rows = [row for row in rows if ("context-relay" in row["request_tags"]) == summaries]
        return sorted(rows, key=lambda row: row["startTime"])

    def conversation(self, **options):
        return super().conversation(**{"key": MASTER} | options)

    def restart(self):
        self.fleet.proxies[0].stop()
        self.fleet.proxies[0] = self.fleet.start_proxy().wait()


@pytest.fixture(scope="session")
def company(simulator, tmp_path_factory):
    """The proxy. Its `first_output` is what it printed as it started on an empty database."""
    with ExitStack() as stack:
        folder = tmp_path_factory.mktemp("company")
        env = {name: value for name, value in os.environ.items() if name.startswith("PRISMA_")}
        env |= {"DATABASE_URL": stack.enter_context(running_postgres(folder)), "DISABLE_SCHEMA_UPDATE": "true"}
        env |= {"SPEND_LOG_QUEUE_POLL_INTERVAL": "0.2", "CHECKPOINT_DISABLE": "1"}
        general = {"custom_auth": None, "master_key": MASTER, "store_model_in_db": True, "proxy_batch_write_at": 1}
        fleet = Fleet(ProxySetup(config={"general_settings": general}, env=env), [], simulator.url, folder)
        stack.callback(fleet.stop)
        fleet.first_output = fleet.proxies[0].wait().output()
        yield fleet


@pytest.fixture
def rig(request, company, simulator, api, stream):
    name = f"company{request.session.items.index(request.node):03}"
    rig = DatabaseRig(Combo(name, {}, api, {}, {}, {}), company, simulator, api, stream)
    printed = len(rig.output())
    with rig.http:
        yield rig
    print(rig.output()[printed:][-4000:])  # shown only when the test has failed
