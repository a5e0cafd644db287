//! Programs through the proxy.
