//! The way in for `fuzz/targets/model_streams.rs`.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::LazyLock;

use serde_json::json;
use tokio::runtime::{Builder, Runtime};

use super::*;
use crate::engine::reading;
use crate::providers::Catalogue;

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

/// Reads it as a stream or as a whole body, and its text as each kind of answer. Nothing is sent.
pub fn read_answer(input: &[u8]) {
    let ((runtime, catalogue), Some((settings, body))) = (&*MODELS, input.split_first()) else { return };
    let (model, patience) = (&catalogue.all()[usize::from(settings & 1)], Duration::from_secs(60));
    let prompt = &Prompt { system: String::new(), user: String::new(), shape: None };
    let call = Call { model, prompt, tokens_max: 1, key: None, patience, silence_max: patience };
    let read = |piece: usize| {
        let pieces = Vec::from_iter(body.chunks(piece).map(|piece| Ok::<_, Infallible>(piece.to_vec())));
        let kind = if settings & 2 == 0 { "text/event-stream" } else { "application/json" };
        let body = reqwest::Body::wrap_stream(futures_util::stream::iter(pieces));
        let (response, mut so_far) =
            (http::Response::builder().header("content-type", kind), Progress::default());
        let outcome = runtime.block_on(call.read(response.body(body).unwrap().into(), &mut so_far, |_| ()));
        outcome.ok().map(|()| (so_far.text, so_far.prompt_tokens, so_far.completion_tokens))
    };
    let whole = read(usize::MAX);
    if let Some((whole, in_pieces)) = whole.as_ref().zip(read(usize::from(settings >> 2) + 1)) {
        assert_eq!(*whole, in_pieces, "timing changes nothing");
    }

    let text = &whole.map_or_else(|| String::from_utf8_lossy(body).into(), |(text, ..)| text);
    drop((reading::prose(text), reading::answer(text), reading::kind(text), reading::scores(text)));
    drop((
        reading::analysis(text),
        reading::ruling(text),
        reading::verdict(text),
        reading::grades(text, &["Model A"]),
    ));
    let _ = fault::weigh(
        429,
        &Default::default(),
        &serde_json::from_slice(body).unwrap_or_default(),
        SystemTime::now(),
    );
}
