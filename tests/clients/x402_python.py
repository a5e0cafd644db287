"""Pays for one POST with PyPI's `x402`. Usage: URL BODY, with the payer's key in PRIVATE_KEY."""

import json
import os
import sys

from eth_account import Account
from x402 import x402ClientSync
from x402.http import decode_payment_response_header
from x402.http.clients import x402_requests
from x402.mechanisms.evm import EthAccountSigner
from x402.mechanisms.evm.exact.register import register_exact_evm_client

url, body = sys.argv[1:]
client = x402ClientSync()
register_exact_evm_client(client, EthAccountSigner(Account.from_key(os.environ["PRIVATE_KEY"])))

response = x402_requests(client).post(url, json=json.loads(body))
header = response.headers.get("payment-response")
receipt = decode_payment_response_header(header).model_dump(by_alias=True) if header else None
print(json.dumps({"status": response.status_code, "body": response.json(), "receipt": receipt}))
