"""A stand-in for OpenAI's sign-in service, on loopback. Like the real one, it takes each refresh token once."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl


def jwt(**claims):
    return "h." + base64.urlsafe_b64encode(json.dumps(claims).encode()).decode().rstrip("=") + ".s"


def claims_of(token):
    return json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "==="))


def login_record(account, serial=0, life=3600):
    """An auth.json, or a reply of the token endpoint."""
    return {
        "access_token": jwt(sub=account, serial=serial, exp=int(time.time() + life)),
        "refresh_token": f"{account}/{serial}",
        "id_token": jwt(**{"https://api.openai.com/auth": {"chatgpt_account_id": account}}),
    }


def write_login(folder, account, **options):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "auth.json").write_text(json.dumps(login_record(account, **options)))
    return folder / "auth.json"


class FakeIssuer(ThreadingHTTPServer):
    def __init__(self, port=0):
        super().__init__(("127.0.0.1", port), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.paths, self.refreshes = [], []
        self.answers = {}
        """By path or by account: (status, body, headers) to give in place of the usual answer."""
        self.open = threading.Event()
        """Clear it to hold refreshes."""
        self.open.set()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.open.set()
        self.shutdown()
        self.server_close()

    def refreshes_of(self, account):
        return sum(token.startswith(f"{account}/") for token in self.refreshes)

    def answer(self, path, fields):
        self.paths.append(path)
        if path in self.answers:
            return self.answers[path]
        if path.endswith("/usercode"):
            return 200, {"device_auth_id": "device", "user_code": "ABCD-1234", "interval": "1"}, {}
        if path.endswith("/deviceauth/token"):
            approved = self.paths.count(path) > 1
            return (200, {"authorization_code": "a&b", "code_verifier": "v"}, {}) if approved else (403, {}, {})
        if (fields.get("code"), fields.get("code_verifier")) == ("a&b", "v"):
            return 200, login_record("newcomer"), {}
        return self._refresh(fields["refresh_token"]) if "refresh_token" in fields else (404, {}, {})

    def _refresh(self, token):
        self.refreshes.append(token)
        reused = self.refreshes.count(token) > 1
        self.open.wait(60)
        account, serial = token.split("/")
        if account in self.answers:
            return self.answers[account]
        if reused:
            return 401, {"error": {"code": "refresh_token_reused"}}, {}
        return 200, login_record(account, int(serial) + 1), {}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        text = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        status, body, headers = self.server.answer(
            self.path, json.loads(text) if text[:1] == "{" else dict(parse_qsl(text))
        )
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    do_GET = do_POST

    def log_message(self, *_):
        pass
