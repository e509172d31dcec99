"""A llama.cpp server with one slot, which holds the last message that it has read.

It saves and restores that as text. Each answer tells what the slot held when its request came.
"""

import argparse
import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

TOKENS = 200
parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--port", type=int)
parser.add_argument("--slot-save-path", type=Path)
options, _ = parser.parse_known_args()
slot, task = "", 0


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        tokens = TOKENS * bool(slot)
        told = {"id": 0, "id_task": task, "is_processing": False, "n_prompt_tokens": tokens}
        self.reply({"/props": {"total_slots": 1}, "/slots": [told]}.get(self.path, {}))

    def do_POST(self):
        global slot, task
        asked = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path == "/slots/0?action=save":
            (options.slot_save_path / asked["filename"]).write_text(slot)
            self.reply({"n_saved": TOKENS})
        elif self.path == "/slots/0?action=restore":
            slot = (options.slot_save_path / asked["filename"]).read_text()
            self.reply({"n_restored": TOKENS})
        else:
            held, slot = slot, asked["messages"][-1]["content"]
            task += 1
            self.reply({"held": held, "usage": {"prompt_tokens": TOKENS, "completion_tokens": 0}})

    def reply(self, content):
        body = json.dumps(content).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


ThreadingHTTPServer(("127.0.0.1", options.port), Handler).serve_forever()
