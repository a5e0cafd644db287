// SPDX-License-Identifier: UNLICENSED
// Test stand-ins for x402's contracts, written from the specs and from the ABIs and EIP-712 types that
// @x402/evm ships. They are placed at the canonical addresses with anvil_setCode. Never deploy them for real.
pragma solidity 0.8.30;

import {IERC20} from "@openzeppelin/contracts/token/ERC20/IERC20.sol";
import {IERC20Permit} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Permit.sol";
import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {ECDSA} from "@openzeppelin/contracts/utils/cryptography/ECDSA.sol";
import {EIP712} from "@openzeppelin/contracts/utils/cryptography/EIP712.sol";
import {SignatureChecker} from "@openzeppelin/contracts/utils/cryptography/SignatureChecker.sol";

struct Tokens { address token; uint256 amount; }
struct Permit { Tokens permitted; uint256 nonce; uint256 deadline; }
struct Transfer { address to; uint256 amount; }
struct Approval { uint256 value; uint256 deadline; bytes32 r; bytes32 s; uint8 v; }

interface Permit2 {
    function permitWitnessTransferFrom(Permit memory, Transfer memory, address, bytes32, string memory, bytes memory) external;
}
interface Erc3009 {
    function receiveWithAuthorization(address, address, uint256, uint256, uint256, bytes32, bytes memory) external;
}
interface Collector {
    function collect(address payer, address token, uint256 amount, bytes32 channel, bytes calldata data) external;
}

address constant ESCROW = 0x4020074e9dF2ce1deE5A9C1b5c3f541D02a10003;
string constant TOKENS = "TokenPermissions(address token,uint256 amount)";

abstract contract UsesPermit2 {
    address public constant PERMIT2 = 0x000000000022D473030F116dDEE9F6B43aC78BA3;

    /// A permit that someone else has already used must not stop the payment.
    function approve(Approval memory a, address token, address owner) internal {
        try IERC20Permit(token).permit(owner, PERMIT2, a.value, a.deadline, a.v, a.r, a.s) {} catch {}
    }
}

abstract contract Proxy is UsesPermit2 {
    event Settled();
    event SettledWithPermit();
    error PaymentTooEarly();
    error Permit2612AmountMismatch();

    function approveExactly(Approval calldata a, Permit calldata p, address owner) internal {
        require(a.value == p.permitted.amount, Permit2612AmountMismatch());
        approve(a, p.permitted.token, owner);
    }

    function pay(Permit calldata p, Transfer memory t, address owner, string memory kind, bytes memory witness, bytes calldata sig) internal {
        bytes32 hash = keccak256(bytes.concat(keccak256(bytes(kind)), witness));
        Permit2(PERMIT2).permitWitnessTransferFrom(p, t, owner, hash, string.concat("Witness witness)", TOKENS, kind), sig);
    }
}

contract UptoProxy is Proxy {
    struct Witness { address to; address facilitator; uint256 validAfter; }
    error AmountExceedsPermitted();
    error UnauthorizedFacilitator();

    function settle(Permit calldata p, uint256 amount, address owner, Witness calldata w, bytes calldata sig) external {
        run(p, amount, owner, w, sig);
        emit Settled();
    }

    function settleWithPermit(Approval calldata a, Permit calldata p, uint256 amount, address owner, Witness calldata w, bytes calldata sig) external {
        approveExactly(a, p, owner);
        run(p, amount, owner, w, sig);
        emit SettledWithPermit();
    }

    function run(Permit calldata p, uint256 amount, address owner, Witness calldata w, bytes calldata sig) private {
        require(amount <= p.permitted.amount, AmountExceedsPermitted());
        require(msg.sender == w.facilitator, UnauthorizedFacilitator());
        require(block.timestamp >= w.validAfter, PaymentTooEarly());
        pay(p, Transfer(w.to, amount), owner, "Witness(address to,address facilitator,uint256 validAfter)", abi.encode(w), sig);
    }
}

contract Erc3009Collector is Collector {
    function collect(address payer, address token, uint256 amount, bytes32 channel, bytes calldata data) external {
        require(msg.sender == ESCROW);
        (uint256 from, uint256 until, uint256 salt, bytes memory sig) = abi.decode(data, (uint256, uint256, uint256, bytes));
        Erc3009(token).receiveWithAuthorization(payer, address(this), amount, from, until, keccak256(abi.encode(channel, salt)), sig);
        require(IERC20(token).transfer(ESCROW, amount));
    }
}

contract Escrow is EIP712("x402 Batch Settlement", "1"), Multicall {
    struct Config { address payer; address payerAuthorizer; address receiver; address receiverAuthorizer; address token; uint40 withdrawDelay; bytes32 salt; }
    struct Voucher { Config channel; uint128 maxClaimableAmount; }
    struct Claim { Voucher voucher; bytes signature; uint128 totalClaimed; }
    struct Channel { uint128 balance; uint128 totalClaimed; }
    struct Withdrawal { uint128 amount; uint40 initiatedAt; }
    struct Takings { uint128 totalClaimed; uint128 totalSettled; }

    event Settled(address indexed receiver, address indexed token, address indexed sender, uint128 amount);
    event Refunded(bytes32 indexed channelId, address indexed sender, uint128 amount);

    bytes32 public constant CHANNEL_CONFIG_TYPEHASH = keccak256("ChannelConfig(address payer,address payerAuthorizer,address receiver,address receiverAuthorizer,address token,uint40 withdrawDelay,bytes32 salt)");
    string constant ENTRY = "ClaimEntry(bytes32 channelId,uint128 maxClaimableAmount,uint128 totalClaimed)";

    mapping(bytes32 => Channel) public channels;
    mapping(bytes32 => Withdrawal) public pendingWithdrawals;
    mapping(bytes32 => uint256) public refundNonce;
    mapping(address => mapping(address => Takings)) public receivers;

    function getChannelId(Config calldata c) public view returns (bytes32) {
        return _hashTypedDataV4(keccak256(abi.encode(CHANNEL_CONFIG_TYPEHASH, c)));
    }

    function getVoucherDigest(bytes32 id, uint128 most) public view returns (bytes32) {
        return _hashTypedDataV4(keccak256(abi.encode(keccak256("Voucher(bytes32 channelId,uint128 maxClaimableAmount)"), id, most)));
    }

    function getRefundDigest(bytes32 id, uint256 nonce, uint128 amount) public view returns (bytes32) {
        return _hashTypedDataV4(keccak256(abi.encode(keccak256("Refund(bytes32 channelId,uint256 nonce,uint128 amount)"), id, nonce, amount)));
    }

    function getClaimBatchDigest(Claim[] calldata rows) public view returns (bytes32) {
        bytes32[] memory hashes = new bytes32[](rows.length);
        for (uint256 i; i < rows.length; i++) {
            Claim calldata r = rows[i];
            hashes[i] = keccak256(abi.encode(keccak256(bytes(ENTRY)), getChannelId(r.voucher.channel), r.voucher.maxClaimableAmount, r.totalClaimed));
        }
        bytes32 kind = keccak256(bytes(string.concat("ClaimBatch(ClaimEntry[] claims)", ENTRY)));
        return _hashTypedDataV4(keccak256(abi.encode(kind, keccak256(abi.encodePacked(hashes)))));
    }

    function deposit(Config calldata c, uint128 amount, address collector, bytes calldata data) external {
        require(amount > 0 && c.receiverAuthorizer != address(0) && c.withdrawDelay >= 15 minutes && c.withdrawDelay <= 30 days);
        bytes32 id = getChannelId(c);
        uint256 held = IERC20(c.token).balanceOf(address(this));
        Collector(collector).collect(c.payer, c.token, amount, id, data);
        require(IERC20(c.token).balanceOf(address(this)) == held + amount);
        channels[id].balance += amount;
    }

    function claim(Claim[] calldata rows) external {
        for (uint256 i; i < rows.length; i++) {
            Config calldata c = rows[i].voucher.channel;
            require(msg.sender == c.receiver || msg.sender == c.receiverAuthorizer);
            take(rows[i]);
        }
    }

    function claimWithSignature(Claim[] calldata rows, bytes calldata sig) external {
        address authorizer = rows[0].voucher.channel.receiverAuthorizer;
        require(SignatureChecker.isValidSignatureNow(authorizer, getClaimBatchDigest(rows), sig));
        for (uint256 i; i < rows.length; i++) {
            require(rows[i].voucher.channel.receiverAuthorizer == authorizer);
            take(rows[i]);
        }
    }

    function take(Claim calldata r) private {
        Config calldata c = r.voucher.channel;
        bytes32 id = getChannelId(c);
        Channel storage channel = channels[id];
        if (r.totalClaimed <= channel.totalClaimed) return;
        require(r.totalClaimed <= r.voucher.maxClaimableAmount && r.totalClaimed <= channel.balance);
        bytes32 digest = getVoucherDigest(id, r.voucher.maxClaimableAmount);
        require(c.payerAuthorizer == address(0)
            ? SignatureChecker.isValidSignatureNow(c.payer, digest, r.signature)
            : ECDSA.recover(digest, r.signature) == c.payerAuthorizer);
        receivers[c.receiver][c.token].totalClaimed += r.totalClaimed - channel.totalClaimed;
        channel.totalClaimed = r.totalClaimed;
    }

    function settle(address receiver, address token) external {
        Takings storage t = receivers[receiver][token];
        uint128 due = t.totalClaimed - t.totalSettled;
        if (due == 0) return;
        t.totalSettled = t.totalClaimed;
        require(IERC20(token).transfer(receiver, due));
        emit Settled(receiver, token, msg.sender, due);
    }

    function refund(Config calldata c, uint128 amount) external {
        require(msg.sender == c.receiver || msg.sender == c.receiverAuthorizer);
        cooperate(c, amount);
    }

    function refundWithSignature(Config calldata c, uint128 amount, uint256 nonce, bytes calldata sig) external {
        bytes32 id = getChannelId(c);
        require(nonce == refundNonce[id] && SignatureChecker.isValidSignatureNow(c.receiverAuthorizer, getRefundDigest(id, nonce, amount), sig));
        cooperate(c, amount);
    }

    function cooperate(Config calldata c, uint128 amount) private {
        require(amount > 0);
        bytes32 id = getChannelId(c);
        refundNonce[id]++;
        uint128 sent = giveBack(c, id, amount);
        if (sent == 0) return;
        if (sent >= pendingWithdrawals[id].amount) delete pendingWithdrawals[id];
        else pendingWithdrawals[id].amount -= sent;
        emit Refunded(id, msg.sender, sent);
    }

    function initiateWithdraw(Config calldata c, uint128 amount) external {
        bytes32 id = getChannelId(c);
        require(msg.sender == c.payer || msg.sender == c.payerAuthorizer);
        require(pendingWithdrawals[id].initiatedAt == 0 && amount > 0 && amount <= channels[id].balance - channels[id].totalClaimed);
        pendingWithdrawals[id] = Withdrawal(amount, uint40(block.timestamp));
    }

    function finalizeWithdraw(Config calldata c) external {
        bytes32 id = getChannelId(c);
        Withdrawal memory w = pendingWithdrawals[id];
        require(msg.sender == c.payer || msg.sender == c.payerAuthorizer);
        require(w.initiatedAt != 0 && block.timestamp >= w.initiatedAt + c.withdrawDelay);
        delete pendingWithdrawals[id];
        giveBack(c, id, w.amount);
    }

    function giveBack(Config calldata c, bytes32 id, uint128 amount) private returns (uint128 sent) {
        uint128 free = channels[id].balance - channels[id].totalClaimed;
        sent = amount < free ? amount : free;
        channels[id].balance -= sent;
        if (sent > 0) require(IERC20(c.token).transfer(c.payer, sent));
    }
}
