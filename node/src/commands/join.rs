//! `tollmesh-node join`: shows the terms and the price, asks, and pays.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, anyhow, bail, ensure};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, StatusCode};
use serde_json::Value;
use tollmesh_gateway::chain_args::ChainArgs;
use tollmesh_gateway::config::parse_socket_address;
use tollmesh_gateway::upstream::client_config;
use tollmesh_payments::client::{Error, Reply, Request, Usd, Wallet};
use tollmesh_program::{confirm, http_client, plain};

use super::NodeArgs;
use crate::{Membership, Node};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    which: NodeArgs,
    /// An EVM or Solana key that pays, such as `tollmesh wallet new` makes
    #[arg(long, env = "TOLLMESH_KEY_FILE", value_name = "FILE")]
    wallet: PathBuf,
    /// Pay without asking, up to --max-price
    #[arg(long, short)]
    yes: bool,
    /// The most to pay, in dollars. With --yes it also counts payments that were refused
    #[arg(long, value_name = "USD", default_value = "1000")]
    max_price: Usd,
    #[command(flatten)]
    chain: ChainArgs,
    /// Where the node listens, if that is not what its config says
    #[arg(long, value_name = "ADDR", value_parser = parse_socket_address)]
    listen: Option<SocketAddr>,
    /// Print the coordinator's answer as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (mut config, membership, remote) = args.which.load()?;
    config.listen = args.listen.unwrap_or(config.listen);
    let wallet = Wallet::load(&args.wallet)?;
    remote.check_key(&membership.coordinator_key).await.context("nothing was paid")?;
    eprintln!("{}", describe_terms(&remote.terms().await?));
    if let Some(path) = &config.upstream.ca_file {
        http_client::use_tls(client_config(Some(path))?);
    }
    // The benchmark needs the node, so one that is not running runs here for as long as that takes.
    let lock = membership.key_file.as_deref().map(Membership::try_lock).transpose()?.flatten();
    let node = lock.as_ref().map(|_| Node::working(&config, &membership)).transpose()?;
    if let Some(node) = &node {
        node.dialled().await;
    }
    let form = membership.form(node.as_ref().map_or(config.listen, |node| node.address));
    let request = Request::to_gateway(Method::POST, &membership.coordinator, "/node/join")
        .header(CONTENT_TYPE, HeaderValue::from_static("application/json"))
        .body(form.to_string());
    let reply = args.pay(&wallet, &request).await;
    if let Some(node) = &node {
        node.stop().await?;
    }

    let reply = reply?;
    let answer: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    let text = |value: &Value| plain(&value.as_str().map_or_else(|| value.to_string(), str::to_owned));
    let id = membership.key.public().node_id().to_string();
    match reply.status {
        StatusCode::OK | StatusCode::CONFLICT
            if args.json
                && [&answer["node_id"], &answer["existing_node_id"]].iter().any(|found| **found == id) =>
        {
            println!("{answer}");
        }
        StatusCode::OK => {
            let [domain, price, score] =
                ["domain", "price_paid", "benchmark_score"].map(|name| text(&answer[name]));
            println!("Joined as {domain} for ${price}, with a benchmark score of {score}.");
            for address in answer["addresses_without_dns"].as_array().into_iter().flatten().map(text) {
                println!("The node did not answer on {address}, so that address has no DNS record.");
            }
            if node.is_some() {
                println!("Next: tollmesh-node run --config {}", args.which.config.display());
            }
        }
        StatusCode::CONFLICT if answer["existing_node_id"] == id => println!("Node {id} has already joined."),
        StatusCode::FORBIDDEN if answer["code"] == "forbidden_target" => bail!(
            "the node has no link to its coordinator (its log says why), and {}",
            text(&answer["error"])
        ),
        _ if answer["code"] == "benchmark_failed" && answer["score"] == 0 => {
            bail!(
                "the node could not be benchmarked, so nothing was paid: {}",
                text(&answer["details"]["reason"])
            )
        }
        _ if answer["code"] == "benchmark_failed" => bail!(
            "the benchmark scored {} and needs {}, so nothing was paid: {}",
            answer["score"].as_u64().unwrap_or(0),
            text(&answer["required_score"]),
            text(&answer["details"]["reason"]),
        ),
        status => bail!("the coordinator answered {status}: {}", text(&answer["error"])),
    }
    Ok(())
}

fn describe_terms(terms: &Value) -> String {
    const ALWAYS: &str =
        "Strangers' requests will leave from this machine's address. The join price is not returned.";
    if terms.is_null() {
        return format!("This coordinator does not state its terms.\n{ALWAYS}");
    }
    let number = |name: &str| terms[name].as_f64().map(|number| number.to_string());
    let list = |name: &str| -> Vec<String> {
        terms[name].as_array().into_iter().flatten().filter_map(Value::as_str).map(plain).collect()
    };
    let (paid_out, mut others) = (list("payout_networks"), list("networks"));
    others.retain(|network| !paid_out.contains(network));
    let how =
        if terms["manual_payouts"] == true { "Paid by hand, says the operator," } else { "Not paid out" };
    let lines = [
        number("earnings_percent").map(|percent| {
            format!("The node earns {percent}% of each request that it serves, and keeps that share.")
        }),
        number("payout_minimum").map(|minimum| format!("Earnings wait until they reach ${minimum}.")),
        (!paid_out.is_empty()).then(|| format!("Paid out on: {}.", paid_out.join(", "))),
        (!others.is_empty()).then(|| format!("{how} on: {}.", others.join(", "))),
        Some(number("median_weekly_usd").map_or_else(
            || "There is no figure for what its nodes earn.".to_owned(),
            |usd| format!("The median node earned ${usd} in the last week."),
        )),
        Some(ALWAYS.to_owned()),
    ];
    Vec::from_iter(lines.into_iter().flatten()).join("\n")
}

impl Args {
    /// Signs only for a price that was agreed to, and once for each: a refusal stands unless the
    /// price has moved since. A refused payment stays counted, since its holder could still settle it.
    async fn pay(&self, wallet: &Wallet, request: &Request) -> anyhow::Result<Reply> {
        let (mut agreed, mut signed, mut refused) = (Usd::ZERO, Usd::ZERO, None);
        loop {
            match self.chain.clone().client(wallet.clone()).max_price(agreed).send(request).await {
                Ok(reply) => return Ok(reply),
                Err(Error::Refused(why)) => (refused, agreed) = (Some((agreed, why)), Usd::ZERO),
                Err(Error::TooExpensive { price, .. }) => {
                    if let Some((_, why)) = refused.take().filter(|(paid, _)| *paid == price) {
                        return Err(Error::Refused(why).into());
                    }
                    ensure!(
                        price <= self.max_price,
                        "the join price is ${price}, above --max-price; nothing was paid"
                    );
                    ensure!(
                        !self.yes || signed.plus(price) <= self.max_price,
                        "the join price is now ${price}. With the ${signed} that the coordinator refused and could \
                         still settle, that is above --max-price"
                    );
                    let mut offer =
                        format!("The join price is ${price}, to be paid from {}.", wallet.address());
                    if signed != Usd::ZERO {
                        offer += &format!(" The coordinator refused ${signed}, which it could still settle.");
                    }
                    if self.yes {
                        eprintln!("{offer}")
                    } else {
                        confirm(&format!("{offer} Pay it?")).await?
                    }
                    (agreed, signed) = (price, signed.plus(price));
                }
                Err(error @ Error::Unresolved(_)) => {
                    return Err(anyhow!(
                        "{error}; `tollmesh-node status` shows whether the join went through"
                    ));
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
}
