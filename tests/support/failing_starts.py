"""Starts a proxy worker on each config that is named, and leaves its output beside the config.

Loading LiteLLM, the tokenizer and our own modules takes most of a start, so it is done once, and each worker is a
fork. A file `NAME.py` beside `NAME.yaml` is run first, in the worker.
"""

import gc
import multiprocessing
import os
import runpy
import sys
from pathlib import Path

import uvicorn
from litellm.proxy import proxy_server

import litellm_context_relay.admin.watcher  # noqa: F401 (with most of the plugin, but not its adapter)
from litellm_context_relay.core.tokens import load_tokens

PATIENCE = 60


def work(config):
    with config.with_suffix(".log").open("w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    os.environ["CONFIG_FILE_PATH"] = str(config)
    if config.with_suffix(".py").exists():
        runpy.run_path(str(config.with_suffix(".py")))
    # With no requests to serve, one that does start stops at once, and with status 0.
    uvicorn.run(proxy_server.app, host="127.0.0.1", port=0, limit_max_requests=0)


if __name__ == "__main__":
    load_tokens()
    gc.freeze()  # or each fork would copy all the pages that its collector visits
    for config in map(Path, sys.argv[1:]):
        worker = multiprocessing.get_context("fork").Process(target=work, args=[config])
        worker.start()
        worker.join(PATIENCE)
        worker.kill()
        config.with_suffix(".status").write_text(str(worker.exitcode))
