//! A wall clock that stands still, for programs that open a store which was made long ago.

use std::time::{Duration, UNIX_EPOCH};

use serde::Deserialize;

/// libfaketime gives a program this time. Its monotonic clock still runs, so its timers and time-outs work.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(transparent)]
pub struct FrozenClock {
    pub unix_time: u64,
}

impl FrozenClock {
    /// The variables that put a program on this clock.
    pub fn environment(&self) -> [(&'static str, String); 5] {
        let has_faketime = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
            .any(|folder| folder.join("faketime").exists());
        assert!(has_faketime, "faketime is missing: run scripts/setup");
        let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(self.unix_time));
        [
            // The `faketime` command would fork, and then signals would not reach the program. The dynamic
            // linker expands `$LIB`.
            ("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1".into()),
            ("FAKETIME", time.to_string().replace('T', " ").replace('Z', "")),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
            ("NO_FAKE_STAT", "1".into()),
            ("TZ", "UTC".into()),
        ]
    }

    /// libfaketime leaves two files behind when its process is killed.
    pub(crate) fn remove_leftovers_of(process_id: u32) {
        for name in ["faketime_shm", "sem.faketime_sem"] {
            // Most processes never made them.
            let _ = std::fs::remove_file(format!("/dev/shm/{name}_{process_id}"));
        }
    }
}
