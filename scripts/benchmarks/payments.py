"""Valid EIP-3009 payments, by the hundred thousand.

The private key is 1, and so is every signature's ECDSA nonce. That would give a real key away, but it makes
signing one addition, and a verifier has as much work as with any other signature.
"""

import base64
import json
import os
import time
from collections.abc import Iterator
from typing import Any

from eth_hash.auto import keccak

NETWORK = "eip155:84532"
PAY_TO = "0x1111111111111111111111111111111111111111"
PAYER = "0x7E5F4552091A69125d5DfCb7b8C2659029395Bdf"

# Of secp256k1, whose generator has an even y.
ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141
GENERATOR_X = 0x79BE667EF9DCBBAC55A06295CE870B07029BFCDB2DCE28D959F2815B16F81798

DOMAIN_TYPE = b"EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"
TRANSFER_TYPE = (
    b"TransferWithAuthorization(address from,address to,uint256 value,"
    b"uint256 validAfter,uint256 validBefore,bytes32 nonce)"
)


def word(number: str) -> bytes:
    return int(number, 0).to_bytes(32)


def sign(digest: bytes) -> str:
    s = (int.from_bytes(digest) + GENERATOR_X) % ORDER
    # Only the lower of the two valid values of s is accepted.
    s, v = (s, 27) if s <= ORDER // 2 else (ORDER - s, 28)
    return f"0x{GENERATOR_X:064x}{s:064x}{v:02x}"


def payments(challenge_header: str) -> Iterator[str]:
    """Values for PAYMENT-SIGNATURE that answer the first offer in a PAYMENT-REQUIRED, each once."""
    challenge: dict[str, Any] = json.loads(base64.b64decode(challenge_header))
    offer = challenge["accepts"][0]
    names = [DOMAIN_TYPE, offer["extra"]["name"].encode(), offer["extra"]["version"].encode()]
    chain = word(offer["network"].removeprefix("eip155:"))
    domain = keccak(b"".join(map(keccak, names)) + chain + word(offer["asset"]))
    terms = {
        "from": PAYER,
        "to": offer["payTo"],
        "value": offer["amount"],
        "validAfter": str(int(time.time()) - 600),
        "validBefore": str(int(time.time()) + offer["maxTimeoutSeconds"]),
    }
    start = keccak(TRANSFER_TYPE) + b"".join(map(word, terms.values()))
    while True:
        nonce = os.urandom(32)
        signature = sign(keccak(b"\x19\x01" + domain + keccak(start + nonce)))
        payload = {"signature": signature, "authorization": {**terms, "nonce": f"0x{nonce.hex()}"}}
        payment = {"x402Version": 2, "resource": challenge["resource"], "accepted": offer, "payload": payload}
        yield base64.b64encode(json.dumps(payment, separators=(",", ":")).encode()).decode()
