"""Stands between the proxy and a real chat server, and cuts the first stream that it passes."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from litellm_context_relay.core.processes import HOST


class Cutter(ThreadingHTTPServer):
    def __init__(self, port, server_url):
        super().__init__((HOST, port), _Handler)
        self.server_url, self.cut_after = server_url, 0
        self.answers = []
        """The text that has been passed on, for each call."""


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        cutter, body = self.server, self.rfile.read(int(self.headers["content-length"]))
        number = len(cutter.answers)
        cutter.answers.append("")
        with httpx.stream("POST", cutter.server_url + self.path, content=body, timeout=800, trust_env=False) as reply:
            self.send_response(reply.status_code)
            self.send_header("content-type", reply.headers["content-type"])
            self.end_headers()
            for line in reply.iter_lines():
                for choice in json.loads(line[5:])["choices"] if line.startswith("data: {") else ():
                    if number == 0 and len(cutter.answers[0]) >= cutter.cut_after:
                        return
                    cutter.answers[number] += choice["delta"].get("content") or ""
                self.wfile.write(f"{line}\n".encode())

    def log_message(self, *_):
        pass
