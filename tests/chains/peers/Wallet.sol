pragma solidity 0.8.30;

/// An EIP-1271 wallet whose signatures are 224 bytes long: an owner's index and a nested ECDSA signature.
contract Wallet {
    struct Wrapper {
        uint256 ownerIndex;
        bytes signature;
    }

    address private immutable owner;

    constructor(address owner_) {
        owner = owner_;
    }

    function isValidSignature(bytes32 hash, bytes calldata wrapped) external view returns (bytes4) {
        bytes memory signature = abi.decode(wrapped, (Wrapper)).signature;
        (bytes32 r, bytes32 s) = abi.decode(signature, (bytes32, bytes32));
        return ecrecover(hash, uint8(signature[64]), r, s) == owner ? this.isValidSignature.selector : bytes4(0);
    }
}

contract Factory {
    function create(address owner, bytes32 salt) external returns (address) {
        return address(new Wallet{salt: salt}(owner));
    }
}
