//! The current programs open the stores of every format, and lose nothing.
//!
//! The stores are in `tests/stores`. Each comes with a manifest of what the program that made it reported on
//! opening it, which is what these tests expect.

/// Runs each of `tests` on each of the stores, given as `module: "path"`.
macro_rules! on_each_store {
    ({ $($module:ident: $store:literal),+ $(,)? }, $tests:tt) => {
        $(on_each_store!($module, $store, $tests);)+
    };
    ($module:ident, $store:literal, [$($test:ident),+ $(,)?]) => {
        mod $module {
            $(#[tokio::test]
            async fn $test() {
                super::$test($store).await;
            })+
        }
    };
}

mod client_files;
mod coordinator;
mod debates;
mod format_2;
mod interrupted;
mod journals;
mod store;
mod unfinished_runs;
mod writes;
