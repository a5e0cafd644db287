//! `tollmesh-node log`: searches the record of what left this address.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::Context;
use serde_json::json;
use tollmesh_core::hosts::Hosts;
use tollmesh_core::time::Timestamp;
use tollmesh_program::print_table;
use url::Host;

use super::NodeArgs;
use crate::job_log::line::Line;
use crate::job_log::{self, files};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    which: NodeArgs,
    /// The data folder that the node was run with, if that is not the one in its config
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Only this host, such as example.com or *.example.com
    #[arg(long, value_parser = |text: &str| Hosts::parse(&[text]))]
    host: Option<Hosts>,
    /// Only this port
    #[arg(long)]
    port: Option<u16>,
    /// Only this job
    #[arg(long)]
    id: Option<u64>,
    /// Jobs that began at this time or later: 2027-01-31, 2027-01-31T14:00:00Z, or 2h for so long ago
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,
    /// Jobs that began before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Timestamp>,
    /// Show at most this many, the latest
    #[arg(long, value_name = "N", default_value = "1000")]
    limit: NonZeroUsize,
    /// Print one JSON object for each job
    #[arg(long)]
    json: bool,
}

fn parse_time(text: &str) -> Result<Timestamp, &'static str> {
    let text = text.trim();
    let moment = humantime::parse_rfc3339_weak(text)
        .or_else(|_| humantime::parse_rfc3339_weak(&format!("{text}T00:00:00")));
    match moment {
        Ok(moment) => Ok(Timestamp::default() + moment.duration_since(UNIX_EPOCH).unwrap_or_default()),
        Err(_) => humantime::parse_duration(text).map(|ago| Timestamp::now() - ago).map_err(
            |_| "expected a time in UTC, such as 2027-01-31 or 2027-01-31T14:00:00Z, or an age such as 2h",
        ),
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (config, membership, _) = args.which.load()?;
    let data_dir = args.data_dir.as_ref().unwrap_or(&config.data_dir);
    let folder = job_log::folder(data_dir, membership.key.public().node_id());
    if !folder.exists() {
        eprintln!(
            "There is no log in {}. The node has had no job, or ran with another --data-dir.",
            folder.display()
        );
    }
    let (jobs, has_more) =
        args.search(&folder).with_context(|| format!("{} cannot be read", folder.display()))?;
    if has_more {
        eprintln!("Only the latest {} jobs are shown; --limit shows more.", args.limit);
    }
    let id = |job: &Line| Some(job.run.0).filter(|run| *run != 0);
    if args.json {
        let mut out = std::io::stdout().lock();
        for job in &jobs {
            let object = json!({
                "time": job.time.to_string(), "id": id(job), "kind": job.kind, "host": job.host, "port": job.port,
                "bytes_sent": job.sent, "bytes_received": job.received,
            });
            writeln!(out, "{object}")?;
        }
        return Ok(());
    }
    let row = |job: &Line| {
        let [port, sent, received] =
            [job.port.into(), job.sent, job.received].map(|number: u64| number.to_string());
        let id = id(job).map_or_else(|| "-".to_owned(), |id| id.to_string());
        [job.time.to_string(), id, job.kind.to_owned(), job.host.clone(), port, sent, received]
    };
    let rows: Vec<_> = jobs.iter().map(row).collect();
    Ok(print_table(["time", "id", "kind", "host", "port", "bytes_sent", "bytes_received"], &rows)?)
}

impl Args {
    /// The latest jobs that match, oldest first, and whether there were more.
    fn search(&self, folder: &Path) -> std::io::Result<(Vec<Line>, bool)> {
        let (mut jobs, mut has_more) = (BTreeMap::<_, Line>::new(), false);
        for (_, path) in files::list(folder)? {
            let file = match File::open(path) {
                // The node has just removed it.
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                file => file?,
            };
            for text in BufReader::new(file).split(b'\n') {
                let line = Line::parse(&String::from_utf8_lossy(&text?));
                let Some(line) = line.filter(|line| self.matches(line)) else { continue };
                let (sent, received) = (line.sent, line.received);
                jobs.entry((line.time, line.number))
                    .and_modify(|job| (job.sent, job.received) = (job.sent + sent, job.received + received))
                    .or_insert(line);
                if jobs.len() > self.limit.get() {
                    jobs.pop_first();
                    has_more = true;
                }
            }
        }
        Ok((jobs.into_values().collect(), has_more))
    }

    fn matches(&self, line: &Line) -> bool {
        self.id.is_none_or(|id| id == line.run.0)
            && self.port.is_none_or(|port| port == line.port)
            && self.since.is_none_or(|since| since <= line.time)
            && self.until.is_none_or(|until| line.time < until)
            && self
                .host
                .as_ref()
                .is_none_or(|hosts| Host::parse(&line.host).is_ok_and(|host| hosts.contains(&host)))
    }
}
