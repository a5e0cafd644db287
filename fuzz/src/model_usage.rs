//! A byte of settings, and then a text that is read both as a request to a metered model and as its reply.
use std::sync::LazyLock;

use bytes::Bytes;
use tollmesh_core::guard::Guard;
use tollmesh_core::metering::{ModelApi, ModelCall, ModelList, UsageReader};
use tollmesh_core::money::Usd;
use tollmesh_core::outbound::{Outbound, Schemes, UpstreamUrl};

static MODELS: LazyLock<ModelList> =
    LazyLock::new(|| serde_json::from_str(r#"{"m": {"input_price": 1, "output_price": 4}}"#).unwrap());

pub fn check(input: &[u8]) {
    let Some((&settings, text)) = input.split_first() else { return };
    let (api, path) = [
        (ModelApi::Openai, "chat/completions"),
        (ModelApi::Openai, "responses"),
        (ModelApi::Openai, "embeddings"),
        (ModelApi::Anthropic, "messages"),
    ][usize::from(settings & 3)];

    let read = |piece_size: usize| {
        let mut reader = UsageReader::new(api, true);
        let mut passed: Vec<u8> =
            text.chunks(piece_size).flat_map(|piece| reader.push(Bytes::copy_from_slice(piece))).collect();
        passed.extend(reader.finish());
        (reader.usage(), passed)
    };
    assert_eq!(read(usize::MAX), read(usize::from(settings >> 2) + 1), "timing changes nothing");

    let url = format!("https://models.example/{path}");
    let (target, _) = UpstreamUrl::parse("url", &url, Schemes::Http, Guard::default()).unwrap();
    let body = Bytes::copy_from_slice(text);
    let mut outbound = Outbound { method: http::Method::POST, target, headers: Vec::new(), body };
    if ModelCall::prepare(&mut outbound, api, &MODELS, Usd::dollars(1)).is_ok() {
        serde_json::from_slice::<&serde_json::value::RawValue>(&outbound.body).expect("what is sent is JSON");
    }
}
