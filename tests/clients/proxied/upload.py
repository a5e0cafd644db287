"""Posts a file with `requests` through the environment's proxy, and prints the reply. Usage: FILE URL"""

import sys
from pathlib import Path

import requests

reply = requests.post(sys.argv[2], data=Path(sys.argv[1]).read_bytes(), timeout=120)
reply.raise_for_status()
sys.stdout.buffer.write(reply.content)
