"""Checks a webhook's signature from the documented format. Usage: SECRET HEADER BODY."""

import hmac
import json
import sys
import time

secret, header, body = sys.argv[1:]
stamp, signature = (part.partition("=")[2] for part in header.split(","))
expected = hmac.digest(secret.encode(), f"{stamp}.{body}".encode(), "sha256").hex()
print(json.dumps(abs(time.time() - int(stamp)) < 300 and hmac.compare_digest(expected, signature)))
