"""The test proxies' `custom_auth`. It stands in for LiteLLM's key database, and is copied beside their config."""

import gc
import json
from pathlib import Path

from fastapi import HTTPException, Request
from litellm.proxy._types import UserAPIKeyAuth
from litellm.proxy.proxy_server import app

KEYS = json.loads(Path(__file__).with_name("keys.json").read_text())
USUAL_THRESHOLDS = (700, 10, 10)


async def check(request: Request, api_key: str) -> UserAPIKeyAuth:
    gc.set_threshold(*USUAL_THRESHOLDS)  # see proxy_site/sitecustomize.py
    if api_key not in KEYS:
        raise HTTPException(401, "This key is not known.")
    return UserAPIKeyAuth(**{"api_key": api_key, "user_role": "internal_user", **KEYS[api_key]})


@app.get("/test/heap")
async def heap():
    """How many objects a full garbage collection passes over, and how many it scans."""
    return {"skipped": gc.get_freeze_count(), "scanned": len(gc.get_objects())}
