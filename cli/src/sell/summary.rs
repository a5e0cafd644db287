//! What `tollmesh sell` prints: what is sold, and a command that buys it.

use http::Method;
use tollmesh_core::targets::{Route, Target};

use super::args::Args;

const LISTED_ROUTES_MAX: usize = 12;

pub(super) fn print(args: &Args, target: &Target, gateway: &str) {
    let (routes, root) = (target.routes.all(), format!("/t/{}", target.name));
    let money = match args.pay_to.as_ref().zip(args.network.as_ref()) {
        Some((pay_to, network)) => format!("paid to {pay_to} on {network}"),
        None => "in play money".to_owned(),
    };
    println!("Selling {} at {gateway}{root} for ${} a call, {money}.\n", args.url, args.price);
    for route in routes.iter().take(LISTED_ROUTES_MAX) {
        let summary = route.docs.description.as_deref().unwrap_or_default().replace(char::is_control, " ");
        println!(
            "{}",
            format!("  {:7} {root}{}  {summary}", route.method_name(), route.pattern.template()).trim_end()
        );
    }
    if routes.len() > LISTED_ROUTES_MAX {
        println!("  and {} more, which {gateway}/openapi.json lists", routes.len() - LISTED_ROUTES_MAX);
    }
    println!("\nTo buy a call, in another terminal:\n\n  tollmesh wallet new   # unless you have one");
    // The best example needs no parameter, and changes nothing.
    let is_read = |route: &Route| route.method.as_ref().is_none_or(|method| method == Method::GET);
    let needs_input = |route: &Route| {
        let has_required_query = route
            .docs
            .imported
            .query
            .as_ref()
            .is_some_and(|query| query.value()["required"].get(0).is_some());
        has_required_query || route.pattern.shape().contains('{')
    };
    if let Some(route) = routes.iter().min_by_key(|route| (!is_read(route), needs_input(route))) {
        let method = if is_read(route) { String::new() } else { format!("-X {} ", route.method_name()) };
        let path = format!("{root}{}", route.pattern.shape().replace("{}", "1").trim_end_matches('*'));
        let is_plain = path.chars().all(|letter| letter.is_ascii_alphanumeric() || "/-_.:".contains(letter));
        let path = if is_plain { path } else { format!("'{}'", path.replace('\'', "%27")) };
        println!("  tollmesh fetch --gateway {gateway} --max-price {} {method}{path}", args.price);
    }
}
