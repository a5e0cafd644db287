//! The parts of contracts' interfaces that we use.

use alloy::sol;

sol! {
    #![sol(all_derives)]

    struct TransferWithAuthorization {
        address from;
        address to;
        uint256 value;
        uint256 validAfter;
        uint256 validBefore;
        bytes32 nonce;
    }

    interface Token {
        function name() returns (string);
        function version() returns (string);
        function decimals() returns (uint8);
        function DOMAIN_SEPARATOR() returns (bytes32);
        function balanceOf(address owner) returns (uint256);
        function authorizationState(address authorizer, bytes32 nonce) returns (bool);
        function transferWithAuthorization(
            address from, address to, uint256 value, uint256 validAfter, uint256 validBefore, bytes32 nonce,
            uint8 v, bytes32 r, bytes32 s
        );

        event Transfer(address indexed from, address indexed to, uint256 value);
        event AuthorizationUsed(address indexed authorizer, bytes32 indexed nonce);
        event AuthorizationCanceled(address indexed authorizer, bytes32 indexed nonce);
    }

    /// The overload that asks an EIP-1271 wallet.
    interface WalletToken {
        function transferWithAuthorization(
            address from, address to, uint256 value, uint256 validAfter, uint256 validBefore, bytes32 nonce,
            bytes signature
        );
    }

    interface Multicall3 {
        struct Call3 {
            address target;
            bool allowFailure;
            bytes callData;
        }
        struct CallResult {
            bool success;
            bytes returnData;
        }
        function aggregate3(Call3[] calls) returns (CallResult[] results);
    }

    /// On every OP Stack rollup.
    interface GasPriceOracle {
        function getL1FeeUpperBound(uint256 unsignedSize) returns (uint256);
    }

    /// EIP-1271.
    interface ContractWallet {
        function isValidSignature(bytes32 hash, bytes signature) returns (bytes4);
    }
}
