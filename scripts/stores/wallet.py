"""Throwaway EVM keys that sign x402 payments."""

import base64
import json
import os
import time
from typing import Any

from eth_account import Account

VALID_SECONDS = 3600
"""Long enough that every payment is unexpired at the time at which its store is opened."""


class Wallet:
    def __init__(self) -> None:
        self.private_key = f"0x{os.urandom(32).hex()}"
        self.address: str = Account.from_key(self.private_key).address

    def sign(self, offer: dict[str, Any]) -> dict[str, Any]:
        now = int(time.time())
        fields = {
            "from": ("address", self.address),
            "to": ("address", offer["payTo"]),
            "value": ("uint256", int(offer["amount"])),
            "validAfter": ("uint256", now - 600),
            "validBefore": ("uint256", now + VALID_SECONDS),
            "nonce": ("bytes32", f"0x{os.urandom(32).hex()}"),
        }
        domain = {
            "name": offer["extra"]["name"],
            "version": offer["extra"]["version"],
            "chainId": int(offer["network"].removeprefix("eip155:")),
            "verifyingContract": offer["asset"],
        }
        types = [{"name": name, "type": kind} for name, (kind, _) in fields.items()]
        message = {name: value for name, (_, value) in fields.items()}
        signed = Account.sign_typed_data(
            self.private_key, domain, {"TransferWithAuthorization": types}, message
        )
        authorization = {name: str(value) for name, value in message.items()}
        payload = {"signature": f"0x{bytes(signed.signature).hex()}", "authorization": authorization}
        return {"x402Version": 2, "accepted": offer, "payload": payload}


def payment_header(payment: object) -> dict[str, str]:
    return {
        "payment-signature": base64.b64encode(json.dumps(payment, separators=(",", ":")).encode()).decode()
    }
