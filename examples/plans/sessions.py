"""Reads a batch of requests, keeps a session for one in twenty, and drops the batch."""

import json
import sys

requests: list[dict[str, str]] = []
sessions: dict[int, str] = {}
for number in range(300_000):
    requests.append(json.loads(f'{{"user": "{number}", "body": "{"x" * 150}"}}'))
    if number % 20 == 0:
        sessions[number] = requests[-1]["body"].upper()
del requests
print("ready", flush=True)
sys.stdin.read()
