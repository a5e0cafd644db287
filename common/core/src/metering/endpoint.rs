//! The calls to a model whose cost can be bounded, and the members that their requests may have.
//!
//! Members are listed, and all others refused, because providers keep adding ones that cost money: OpenAI's
//! `web_search_options`, OpenRouter's `models`, llama.cpp's `n_predict`.

use super::model::ModelApi;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Endpoint {
    Chat,
    Responses,
    Embeddings,
    Messages,
}

/// The members that any request for output may have.
const COMMON: &str = "model stream service_tier metadata tools tool_choice temperature top_p";
const OPENAI: &str = "user safety_identifier store stream_options parallel_tool_calls top_logprobs \
    prompt_cache_key prompt_cache_retention";
/// It ends with sampling settings that other servers add.
const CHAT: &str = "messages n max_tokens max_completion_tokens modalities functions function_call \
    frequency_penalty presence_penalty logit_bias logprobs reasoning_effort response_format seed stop verbosity \
    top_k min_p repetition_penalty repeat_penalty";
const RESPONSES: &str = "input instructions max_output_tokens max_tool_calls background include reasoning text \
    truncation";
const EMBEDDINGS: &str = "model input dimensions encoding_format user";
const MESSAGES: &str = "messages system max_tokens thinking stop_sequences top_k cache_control output_config \
    output_format speed";

impl ModelApi {
    /// How the paths that can be metered end.
    pub fn path_endings(self) -> impl Iterator<Item = &'static str> {
        self.endpoints().iter().map(|(ending, _)| *ending)
    }

    pub(super) fn endpoint_at(self, path: &str) -> Option<Endpoint> {
        self.endpoints().iter().find(|(ending, _)| path.ends_with(*ending)).map(|(_, endpoint)| *endpoint)
    }

    fn endpoints(self) -> &'static [(&'static str, Endpoint)] {
        match self {
            Self::Openai => &[
                ("/chat/completions", Endpoint::Chat),
                ("/responses", Endpoint::Responses),
                ("/embeddings", Endpoint::Embeddings),
            ],
            Self::Anthropic => &[("/messages", Endpoint::Messages)],
        }
    }
}

impl Endpoint {
    pub fn takes(self, member: &str) -> bool {
        let lists: &[&str] = match self {
            Self::Chat => &[COMMON, OPENAI, CHAT],
            Self::Responses => &[COMMON, OPENAI, RESPONSES],
            Self::Embeddings => &[EMBEDDINGS],
            Self::Messages => &[COMMON, MESSAGES],
        };
        lists.iter().flat_map(|list| list.split(' ')).any(|known| known == member)
    }
}
