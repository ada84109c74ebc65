"""A real PostgreSQL server on loopback, with LiteLLM's tables."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from litellm_context_relay.core.processes import HOST, Server, free_port
from tests.support.rig import eventually


def programs():
    """The folder of `initdb`. Debian keeps it off the path."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    assert found, "these tests need PostgreSQL's programs, such as initdb"
    return Path(found).resolve().parent


@contextmanager
def running_postgres(log_folder):
    """Gives the database's URL."""
    tools, port, as_root = programs(), free_port(), os.geteuid() == 0
    # PostgreSQL refuses to run as root, and its own user cannot enter pytest's folders.
    as_owner = ["setpriv", "--reuid", "postgres", "--regid", "postgres", "--init-groups"] if as_root else []
    with tempfile.TemporaryDirectory() as data:
        if as_root:
            shutil.chown(data, "postgres")

        def run(*command):
            return subprocess.run([*as_owner, *command], cwd=data, check=True, capture_output=True)

        run(tools / "initdb", "--no-sync", "--auth=trust", "--username=relay", "--encoding=UTF8", "--locale=C", data)
        settings = [f"--listen_addresses={HOST}", f"--port={port}", "--unix_socket_directories=", "--fsync=off"]
        with Server("postgres", [*as_owner, tools / "postgres", "-D", data, *settings], port, log_folder) as server:
            url = f"postgresql://relay@{HOST}:{server.wait().port}/postgres"
            try:
                eventually(lambda: subprocess.run([tools / "pg_isready", "--quiet", "-d", url]).returncode == 0, 60)
                migrate(tools / "psql", url)
                yield url
            finally:
                run(tools / "pg_ctl", "stop", "--mode=immediate", "-D", data)  # a kill would leak shared memory


def migrate(psql, url):
    """Applies LiteLLM's migrations with psql, so that the tests need Prisma's query engine only."""
    folder = Path(find_spec("litellm_proxy_extras").origin).with_name("migrations")
    script = "".join(f"\\i '{path}'\n" for path in sorted(folder.glob("*/migration.sql")))
    command = [psql, "--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=on", url]
    subprocess.run(command, input=script, text=True, check=True, stdout=subprocess.DEVNULL)
