"""Looks for what the workers have left behind: keys, tasks, connections, and faults in their logs."""

import re
from pathlib import Path

from benchmarks.soak.findings import Check
from benchmarks.soak.stage import until
from litellm_context_relay.store.pipelines import MAX_PIPELINES

_PLUGIN = "litellm_context_relay"
_RESIDENT = {
    f"{_PLUGIN}.store.pipelines:Pipelines._work": MAX_PIPELINES,
    f"{_PLUGIN}.store.pipelines:Pipelines._run": 1,
    f"{_PLUGIN}.store.backends:Backend.watch": 1,
    f"{_PLUGIN}.admin.watcher:Watcher.run": 1,
}
"""The tasks that the plugin keeps on purpose."""
_SLACK = 5
"""LiteLLM's periodic jobs come and go."""
_ESTABLISHED, _CLOSE_WAIT = "01", "08"
_TRACEBACK = re.compile(r"^Traceback \(most recent call last\):\n((?:[ \t].*\n)+)(.*)", re.MULTILINE)
_RAISED_ON_PURPOSE = re.compile(rf"litellm\.|{_PLUGIN}\.relay\.ports\.")
_COMPLAINT = re.compile(
    rf"^(?:PLUGIN ERROR .*|.*(?:never awaited|Task was destroyed|future: <Task).*{_PLUGIN}.*)", re.M
)


async def check_expiry(stage):
    async with stage.redis_calm:
        keys = await stage.keys()
        async with stage.redis.pipeline(transaction=False) as pipeline:
            for key in keys:
                pipeline.pttl(key)
            lives = await pipeline.execute()
    if lasting := [key for key, life in zip(keys, lives, strict=True) if life == -1]:
        stage.findings.fail(Check.EXPIRY, f"{len(lasting)} do not, such as {lasting[0]}")


async def check_idle(stage):
    """Gives background work time to finish."""
    found = []

    async def clean():
        found[:] = [each async for each in _left(stage)]
        return not found

    await until(clean, pause=2)
    for check, detail in found:
        stage.findings.fail(check, detail)


async def _left(stage):
    on_stock = (await stage.leftovers(stage.stock))["tasks"]
    for worker in stage.workers:
        inside = await stage.leftovers(worker)
        for name, count in inside["tasks"].items():
            if count > (_RESIDENT.get(name, 0) if name.startswith(_PLUGIN) else on_stock.get(name, 0) + _SLACK):
                yield Check.TASKS, f"{count} of {name} on port {worker.port}"
        if inside["upstream"]:
            yield Check.CONNECTIONS, f"{inside['upstream']} upstream, never given back on port {worker.port}"
        if clients := _accepted(worker.port):
            yield Check.CONNECTIONS, f"{clients} from clients on port {worker.port}"
    if locks := await stage.locks():
        yield Check.TASKS, f"{len(locks)} locks, such as {locks[0]}"
    if calls := sum(not call.ended for call in stage.provider.open_calls):
        yield Check.CONNECTIONS, f"{calls} calls are open at the provider"
    to_redis = sum(client["name"] != "soak" for client in await stage.redis.client_list())
    if to_redis > (MAX_PIPELINES + 1) * len(stage.workers):
        yield Check.CONNECTIONS, f"{to_redis} to Redis"


def _accepted(port):
    """The connections that the server on `port` has not closed."""
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    return sum(row[1].endswith(f":{port:04X}") and row[3] in (_ESTABLISHED, _CLOSE_WAIT) for row in rows)


def check_logs(stage):
    """LiteLLM logs providers' errors with tracebacks that pass through the plugin, so the last frame decides."""
    for worker in stage.every_worker:
        output = worker.output()
        for line in _COMPLAINT.findall(output):
            stage.findings.fail(Check.LOG, f"{worker.log.name}: {line[:300]}")
        for frames, error in _TRACEBACK.findall(output):
            last = frames.rpartition('  File "')[2].partition("\n")[0]
            if f"/{_PLUGIN}/" in last and not _RAISED_ON_PURPOSE.match(error):
                stage.findings.fail(Check.LOG, f"{worker.log.name}: {error[:200]} in {last}")
