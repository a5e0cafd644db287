//! Checks every line of `contract.txt`, which lists the routes, fields and events of the four APIs.

use std::collections::HashMap;

use super::*;

type Names = HashMap<String, String>;

fn script(provider: &Provider, name: &str) {
    let name = name.to_owned();
    provider.script(move |request| match (name.as_str(), request.task) {
        ("failure", _) => ModelReply::failure(),
        ("dispute", "analysis") => {
            ModelReply::json(json!({"consensus": ["Works"], "disagreements": ["Cheap", "Safe"]}))
        }
        ("dispute", "ruling") => {
            ModelReply::json(json!({"answer": "So.", "resolved": request.prompt.contains("Cheap")}))
        }
        ("split", "consensus") => ModelReply::scores([1, 2, 3, 4]),
        ("split", "answer") if request.model == "gamma" => ModelReply::failure(),
        _ => ModelReply::Default,
    });
}

/// Checks that `json` has all of `fields`. Returns the values that they save for later lines.
fn matches(json: &Value, fields: &str) -> Result<Names, String> {
    let mut kept = Names::new();
    for field in fields.split_whitespace() {
        let (path, rule) = field.split_at(field.find([':', '=']).expect("a rule"));
        let found =
            json.pointer(&format!("/{}", path.replace('.', "/"))).ok_or_else(|| format!("no {path}"))?;
        let (rule, name) = rule.split_once('>').unwrap_or((rule, ""));
        let kind = match found {
            Value::String(_) => 's',
            Value::Number(_) => 'n',
            Value::Bool(_) => 'b',
            Value::Array(_) => 'a',
            Value::Object(_) => 'o',
            Value::Null => '0',
        };
        let holds = match rule.strip_prefix('=') {
            Some(value) => *found == serde_json::from_str::<Value>(value).expect(value),
            None => rule.contains(kind),
        };
        if !holds {
            return Err(format!("{path} is {found}"));
        }
        kept.extend(found.as_str().map(|text| (name.to_owned(), text.to_owned())));
    }
    Ok(kept)
}

#[tokio::test]
async fn every_route_field_and_event_is_served() {
    let fixture = DebateFixture::with(|config, provider| {
        let page = json!({"title": "T", "url": "https://example.com", "description": "D", "snippet": "S"});
        provider.answer("/brave", 200, &[], json!({"web": {"results": [page]}}).to_string());
        provider.answer("/perplexity", 200, &[], json!({"results": [page]}).to_string());
        let search = |name| json!({"url": provider.url(name), "key_file": "provider.key", "price": 0.005});
        config
            .set_tables("search", json!({"brave": search("/brave"), "perplexity": search("/perplexity")}))
            .set("accounts.upgrade_url", "https://example.com/upgrade")
            .set("accounts.support_contact", "help@example.com")
    })
    .await;
    let mut names = Names::from([
        ("none".into(), String::new()),
        ("hook".into(), fixture.provider.url("/hook")),
        ("session".into(), fixture.funded("20").await.token),
        ("free".into(), fixture.account("free").await.token),
        ("enterprise".into(), fixture.account("enterprise").await.token),
    ]);
    let mut events = Events(Vec::new());
    for line in include_str!("contract.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
    {
        let filled = names.iter().filter(|(name, _)| !name.is_empty());
        let filled =
            filled.fold(line.to_owned(), |line, (name, value)| line.replace(&format!("{{{name}}}"), value));
        let kept = match filled.split('|').map(str::trim).collect::<Vec<_>>()[..] {
            [change] => {
                script(&fixture.provider, change.strip_prefix("script ").expect(line));
                continue;
            }
            [event, fields] => {
                let alike = events.all(event.strip_prefix("event ").expect(line));
                let found = alike.iter().find_map(|event| matches(event, fields).ok());
                found.unwrap_or_else(|| panic!("{line}\nmatches none of {events:?}"))
            }
            [route, credential, body, status, fields] => {
                let body =
                    if body.is_empty() { Value::Null } else { serde_json::from_str(body).expect(line) };
                let reply = fixture.client(&names[credential]).call(route, body).await;
                assert_eq!(reply.status.to_string(), status, "{line}\n{reply:?}");
                events = Events::parse(if reply.header("content-type") == Some("text/event-stream") {
                    str::from_utf8(&reply.body).unwrap()
                } else {
                    ""
                });
                let json = if fields.is_empty() { Value::Null } else { reply.json() };
                matches(&json, fields).unwrap_or_else(|mismatch| panic!("{line}\n{mismatch} in {json}"))
            }
            _ => panic!("{line} is no row"),
        };
        names.extend(kept);
    }
}
