"""Valid EIP-3009 payments and channel vouchers, by the hundred thousand.

The private key is 1, and so is every signature's ECDSA nonce. That would give a real key away, but it makes
signing one addition, and a verifier has as much work as with any other signature.
"""

import base64
import itertools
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

ESCROW = "0x4020074e9dF2ce1deE5A9C1b5c3f541D02a10003"
DEPOSIT_COLLECTOR = "0x4020806089470a89826cB9fB1f4059150b550004"
DEPOSIT_TYPE = TRANSFER_TYPE.replace(b"Transfer", b"Receive")
CHANNEL_TYPE = (
    b"ChannelConfig(address payer,address payerAuthorizer,address receiver,"
    b"address receiverAuthorizer,address token,uint40 withdrawDelay,bytes32 salt)"
)
VOUCHER_TYPE = b"Voucher(bytes32 channelId,uint128 maxClaimableAmount)"
DEPOSIT = 1_000_000_000


def word(number: str) -> bytes:
    return int(number, 0).to_bytes(32)


def sign(digest: bytes) -> str:
    s = (int.from_bytes(digest) + GENERATOR_X) % ORDER
    # Only the lower of the two valid values of s is accepted.
    s, v = (s, 27) if s <= ORDER // 2 else (ORDER - s, 28)
    return f"0x{GENERATOR_X:064x}{s:064x}{v:02x}"


def domain(name: str, version: str, contract: str) -> bytes:
    """What an EIP-712 message for that contract begins with."""
    names = b"".join(map(keccak, [DOMAIN_TYPE, name.encode(), version.encode()]))
    separator: bytes = keccak(names + word(NETWORK.removeprefix("eip155:")) + word(contract))
    return b"\x19\x01" + separator


def header(challenge: dict[str, Any], offer: dict[str, Any], payload: object) -> str:
    """The official client echoes the challenge's extensions, so this does too."""
    echoed: dict[str, Any] = {
        name: challenge[name] for name in ("resource", "extensions") if name in challenge
    }
    payment = {"x402Version": 2, **echoed, "accepted": offer, "payload": payload}
    return base64.b64encode(json.dumps(payment, separators=(",", ":")).encode()).decode()


def payments(challenge_header: str) -> Iterator[str]:
    """Values for PAYMENT-SIGNATURE that answer the first offer in a PAYMENT-REQUIRED, each once."""
    challenge: dict[str, Any] = json.loads(base64.b64decode(challenge_header))
    offer = challenge["accepts"][0]
    token = domain(offer["extra"]["name"], offer["extra"]["version"], offer["asset"])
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
        signature = sign(keccak(token + keccak(start + nonce)))
        payload = {"signature": signature, "authorization": {**terms, "nonce": f"0x{nonce.hex()}"}}
        yield header(challenge, offer, payload)


def vouchers(challenge_header: str, in_flight: int) -> Iterator[str]:
    """Rising vouchers of one channel, each with room for `in_flight` calls. The first brings the deposit."""
    challenge: dict[str, Any] = json.loads(base64.b64decode(challenge_header))
    offer = next(offer for offer in challenge["accepts"] if offer["scheme"] == "batch-settlement")
    extra, escrow, salt = offer["extra"], domain("x402 Batch Settlement", "1", ESCROW), "0x" + "00" * 32
    config = {
        "payer": PAYER,
        "payerAuthorizer": PAYER,
        "receiver": offer["payTo"],
        "receiverAuthorizer": extra["receiverAuthorizer"],
        "token": offer["asset"],
        "withdrawDelay": extra["withdrawDelay"],
        "salt": salt,
    }
    fields = b"".join(word(str(value)) for value in config.values())
    channel = keccak(escrow + keccak(keccak(CHANNEL_TYPE) + fields))

    def payload(calls: int) -> dict[str, object]:
        amount = str(calls * int(offer["amount"]))
        signature = sign(keccak(escrow + keccak(keccak(VOUCHER_TYPE) + channel + word(amount))))
        voucher = {"channelId": f"0x{channel.hex()}", "maxClaimableAmount": amount, "signature": signature}
        return {"type": "voucher", "channelConfig": config, "voucher": voucher}

    window = {"validAfter": "0", "validBefore": str(int(time.time()) + offer["maxTimeoutSeconds"])}
    terms = b"".join(map(word, [PAYER, DEPOSIT_COLLECTOR, str(DEPOSIT), *window.values()]))
    message = keccak(keccak(DEPOSIT_TYPE) + terms + keccak(channel + word(salt)))
    signature = sign(keccak(domain(extra["name"], extra["version"], offer["asset"]) + message))
    authorization = {"erc3009Authorization": {**window, "salt": salt, "signature": signature}}
    deposit = {"amount": str(DEPOSIT), "authorization": authorization}
    yield header(challenge, offer, {**payload(1), "type": "deposit", "deposit": deposit})
    for calls in itertools.count(1 + in_flight):
        yield header(challenge, offer, payload(calls))
