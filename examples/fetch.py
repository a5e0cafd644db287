"""Fetches a URL through a gateway, and pays for it with the x402 package.

    pip install 'x402[evm,requests]'
    PRIVATE_KEY=0x... python fetch.py http://127.0.0.1:8402 https://example.com

Without PRIVATE_KEY it makes a key, which is enough for the sandbox of `tollmesh dev`.
"""

import json
import os
import sys

from eth_account import Account
from x402 import x402ClientSync
from x402.http.clients import x402_requests
from x402.mechanisms.evm import EthAccountSigner
from x402.mechanisms.evm.exact.register import register_exact_evm_client


def main(gateway: str, url: str) -> None:
    key = os.environ.get("PRIVATE_KEY")
    client = x402ClientSync()
    register_exact_evm_client(client, EthAccountSigner(Account.from_key(key) if key else Account.create()))

    response = x402_requests(client).post(f"{gateway}/proxy", json={"target_url": url})
    reply = response.json()
    if not response.ok:
        sys.exit(f"{reply['code']}: {reply['error']}")
    print(reply["status"], json.dumps(reply["data"], separators=(",", ":")))
    print("paid" if "payment-response" in response.headers else "free")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2])
