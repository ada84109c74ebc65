"""The routes' OpenAPI description, on an app of their own: the proxy takes seconds to make its whole one."""

import re
from pathlib import Path

from fastapi import FastAPI

from litellm_context_relay.proxy.http.routes import PREFIX, build_router


def test_every_route_is_described_in_openapi_and_in_the_docs():
    app = FastAPI()
    app.include_router(build_router(None, None))
    schema = app.openapi()
    served = {(method.upper(), path) for path, methods in schema["paths"].items() for method in methods}
    doc = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
    documented = {(method, f"{PREFIX}/{name}") for method, name in re.findall(r"`(GET|POST) (\w+)`", doc)}
    assert served == documented | {("GET", f"{PREFIX}/ui")}
    assert "runs_out_at" in schema["components"]["schemas"]["AccountView"]["properties"]
