//! Asking the person at the terminal before something that cannot be undone.

use std::io::Write;

/// Fails unless the next line of standard input is a yes. The command must have a `--yes` that skips this.
pub async fn confirm(question: &str) -> anyhow::Result<()> {
    eprint!("{question} [y/N] ");
    std::io::stderr().flush()?;
    // Not on the runtime's thread, which may have connections to keep alive meanwhile.
    let line = tokio::task::spawn_blocking(|| std::io::stdin().lines().next().transpose()).await??;
    let is_yes = line.is_some_and(|line| matches!(line.trim().to_lowercase().as_str(), "y" | "yes"));
    anyhow::ensure!(is_yes, "not confirmed, so nothing was done; --yes confirms in advance");
    Ok(())
}
