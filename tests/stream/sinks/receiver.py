"""A local HTTP server that stands for a webhook, or for an ntfy server."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET = "s3cret-path"


class Receiver:
    """It answers with `answer(body)`. `seen` holds every body; `taken` those that it accepted."""

    def __init__(self, answer=lambda body: 200):
        self.answer, self.seen, self.taken = answer, [], []
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                if "topic" in body:
                    body["priority"] = self.headers.get("X-Priority", "default")
                    body["icon"] = self.headers.get("X-Icon")
                receiver.seen.append(body)
                if (status := receiver.answer(body)) < 300:
                    receiver.taken.append(body)
                self.send_response(status)
                self.send_header("Location", f"/{SECRET}")
                self.send_header("Content-Length", "0")
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None  # A sender that has given up.
        self.url = f"http://127.0.0.1:{self._server.server_port}/{SECRET}"
        self.ntfy_url = f"ntfy://127.0.0.1:{self._server.server_port}/{SECRET}?mode=private"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
