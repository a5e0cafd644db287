//! The command line that most admin commands share.

use tollmesh_program::admin::Daemon;

/// A daemon, and a subcommand that may be left out.
#[derive(clap::Args)]
pub struct Args<Command: clap::Subcommand> {
    #[command(flatten)]
    pub(super) daemon: Daemon,
    #[command(subcommand)]
    pub(super) command: Option<Command>,
}
