//! The entry point of `fuzz/src/model_streams.rs`, which feeds arbitrary bytes to the code that reads a
//! model's answer.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use serde_json::json;
use tokio::runtime::{Builder, Runtime};

use crate::engine::parse;
use crate::providers::catalogue::Catalogue;
use crate::providers::chat::{ChatCall, PartialCompletion};
use crate::providers::error;
use crate::providers::message::Prompt;

static MODELS: LazyLock<(Runtime, Catalogue)> = LazyLock::new(|| {
    let (mut providers, mut models) = (BTreeMap::new(), Vec::new());
    for api in ["openai", "anthropic"] {
        let model = json!({"id": api, "provider": api, "input_price": 1, "output_price": 1});
        providers.insert(api.into(), serde_json::from_value(json!({"url": "http://127.0.0.1/"})).unwrap());
        models.push(serde_json::from_value(model).unwrap());
    }
    let catalogue = Catalogue::new(&providers, &models, &Default::default()).unwrap();
    (Builder::new_current_thread().enable_time().build().unwrap(), catalogue)
});

/// Reads `input` as a provider's response, and then parses its text as every kind of answer. The first byte
/// chooses the API, whether the response is a stream, and the size of its chunks. Nothing is sent.
pub fn read_answer(input: &[u8]) {
    let ((runtime, catalogue), Some((settings, body))) = (&*MODELS, input.split_first()) else { return };
    let (model, timeout) = (&catalogue.all()[usize::from(settings & 1)], Duration::from_secs(60));
    let prompt = &Prompt { system: String::new(), user: String::new(), output: None };
    let call = ChatCall { model, prompt, tokens_max: 1, key: None, timeout, idle_timeout: timeout };
    let read = |chunk: usize| {
        let pieces = Vec::from_iter(body.chunks(chunk).map(|chunk| Ok::<_, Infallible>(chunk.to_vec())));
        let kind = if settings & 2 == 0 { "text/event-stream" } else { "application/json" };
        let body = reqwest::Body::wrap_stream(futures_util::stream::iter(pieces));
        let (response, mut partial) =
            (http::Response::builder().header("content-type", kind), PartialCompletion::default());
        let outcome = runtime.block_on(call.read(response.body(body).unwrap().into(), &mut partial, |_| ()));
        outcome.ok().map(|()| (partial.text, partial.usage))
    };
    let whole = read(usize::MAX);
    if let Some((whole, in_pieces)) = whole.as_ref().zip(read(usize::from(settings >> 2) + 1)) {
        assert_eq!(*whole, in_pieces, "timing changes nothing");
    }

    let text = &whole.map_or_else(|| String::from_utf8_lossy(body).into(), |(text, ..)| text);
    drop((parse::prose(text), parse::answer(text), parse::question_type(text), parse::scores(text)));
    drop((
        parse::analysis(text),
        parse::ruling(text),
        parse::verdict(text),
        parse::grades(text, &["Model A"]),
    ));
    let _ = error::classify(
        429,
        &Default::default(),
        &serde_json::from_slice(body).unwrap_or_default(),
        SystemTime::now(),
    );
}
