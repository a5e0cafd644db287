//! The current programs open the stores that release 1 made, and lose nothing.
//!
//! The stores are in `tests/stores/format-1`. Each comes with a manifest of what release 1 reported when it
//! opened that store, which is what these tests expect.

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

mod coordinator;
mod debates;
mod interrupted;
mod journals;
mod spending;
mod store;
mod unfinished_runs;
mod writes;
