//! The most tokens that a request's input can come to.
//!
//! A token stands for at least one byte, and a message's JSON is longer than the tokens that frame it. So text is
//! bounded by its size, with no tokenizer. What is not in the request, such as a linked file, has no bound.

use serde_json::value::RawValue;

use super::endpoint::Endpoint;
use super::object::{Object, for_each_item, is_string};
use super::usage::estimate_tokens;
use crate::bad_request::{RequestError, invalid, quoted};
use crate::json;

/// For the system prompt that a chat template adds.
const TEMPLATE_TOKENS: u64 = 128;
/// For the instructions that a provider adds about calling tools.
const TOOL_PROMPT_TOKENS: u64 = 1024;
/// What an image usually counts for.
const USUAL_IMAGE_TOKENS: u64 = 1000;
/// Content can hold content, as a tool's result does. Each level is parsed anew.
const NESTING_MAX: usize = 4;

pub(super) fn unbounded(what: &str) -> RequestError {
    invalid(format!("this route is charged by the token, and cannot bound the cost of {what}"))
}

#[derive(Default)]
pub(super) struct Input {
    text_bytes: u64,
    images: u64,
    /// What the provider may add to the text.
    added_tokens: u64,
    pub may_write_cache: bool,
}

impl Input {
    pub fn of(request: &Object<'_>, body_bytes: usize, endpoint: Endpoint) -> Result<Self, RequestError> {
        let mut input = Self { text_bytes: body_bytes as u64, ..Self::default() };
        if endpoint == Endpoint::Embeddings {
            return request.get("input")?.map_or(Ok(()), check_embedded).map(|()| input);
        }
        input.added_tokens = TEMPLATE_TOKENS;
        input.note_caching(request)?;
        for name in ["messages", "input", "instructions", "system"] {
            input.add_content(request.get(name)?, 0)?;
        }
        for name in ["tools", "functions"] {
            if let Some(tools) = request.get(name)? {
                for_each_item(tools, name, &mut |tool| input.check_tool(tool))?;
                // A provider writes the schemas out again, with spaces.
                input.added_tokens += TOOL_PROMPT_TOKENS + tools.get().len() as u64;
            }
        }
        Ok(input)
    }

    pub fn tokens_max(&self, image_tokens: u64) -> u64 {
        self.text_bytes + self.added_tokens + self.images * image_tokens
    }

    pub fn estimated_tokens(&self, image_tokens: u64) -> u64 {
        estimate_tokens(self.text_bytes) + self.images * image_tokens.min(USUAL_IMAGE_TOKENS)
    }

    fn note_caching(&mut self, object: &Object<'_>) -> Result<(), RequestError> {
        self.may_write_cache |= object.get("cache_control")?.is_some();
        Ok(())
    }

    /// Only a tool that the caller defines and runs is allowed. The provider's own have fees, or add input.
    fn check_tool(&mut self, tool: &RawValue) -> Result<(), RequestError> {
        let tool = Object::of(tool, "a tool")?;
        match tool.text("type")?.as_deref() {
            Some("function" | "custom") => {}
            None if tool.get("name")?.is_some() => {}
            kind => return Err(unbounded(&format!("the tool {}", quoted(kind.unwrap_or_default())))),
        }
        self.note_caching(&tool)
    }

    /// `content` is a string, or an array of messages or of their parts.
    fn add_content(&mut self, content: Option<&RawValue>, depth: usize) -> Result<(), RequestError> {
        let Some(content) = content.filter(|content| !is_string(content)) else { return Ok(()) };
        if depth == NESTING_MAX {
            return Err(unbounded("content that is nested so deeply"));
        }
        for_each_item(content, "content that is not a string", &mut |part| {
            if is_string(part) {
                Ok(())
            } else {
                self.add_part(&Object::of(part, "a message or a part")?, depth)
            }
        })
    }

    fn add_part(&mut self, part: &Object<'_>, depth: usize) -> Result<(), RequestError> {
        self.note_caching(part)?;
        let kind = part.text("type")?;
        // Parts are in `content`, so a `type` on a chat message must not hide that from the checks.
        if depth == 0 && part.get("role")?.is_some() {
            if part.get("audio")?.is_some() {
                return Err(unbounded("audio"));
            }
            if kind.as_deref().is_some_and(|kind| kind != "message") {
                return Err(invalid("the type of what has a role must be \"message\""));
            }
            return self.add_content(part.get("content")?, depth + 1);
        }
        match kind.as_deref().unwrap_or_default() {
            "text" | "input_text" | "output_text" | "refusal" | "thinking" | "redacted_thinking"
            | "tool_use" | "function_call" | "custom_tool_call" => Ok(()),
            "tool_result" | "search_result" => self.add_content(part.get("content")?, depth + 1),
            "function_call_output" | "custom_tool_call_output" => {
                self.add_content(part.get("output")?, depth + 1)
            }
            "reasoning" if part.get("encrypted_content")?.is_some() => Ok(()),
            "reasoning" => Err(unbounded("stored reasoning; send its encrypted_content")),
            "image_url" | "input_image" if part.get("file_id")?.is_none() => match part.get("image_url")? {
                Some(image) if !is_string(image) => {
                    self.add_image_url(Object::of(image, "image_url")?.get("url")?)
                }
                url => self.add_image_url(url),
            },
            kind @ ("image" | "document") => {
                let source = part.get("source")?.ok_or_else(|| invalid(format!("{kind} needs a source")))?;
                let source = Object::of(source, "source")?;
                match (kind, source.text("type")?.as_deref(), source.get("data")?) {
                    ("image", Some("base64"), Some(data)) => self.add_image(data),
                    ("document", Some("text"), _) => {}
                    _ => return Err(unbounded("linked media, or a PDF")),
                }
                Ok(())
            }
            kind => Err(unbounded(&format!("input of type {}", quoted(kind)))),
        }
    }

    fn add_image_url(&mut self, url: Option<&RawValue>) -> Result<(), RequestError> {
        let is_inline = |url: &&RawValue| json::text(url).is_some_and(|url| url.starts_with("data:image/"));
        self.add_image(
            url.filter(is_inline).ok_or_else(|| unbounded("a linked image; send it as a data: URL"))?,
        );
        Ok(())
    }

    /// An image's tokens follow its pixels, and not the size of its file.
    fn add_image(&mut self, data: &RawValue) {
        self.text_bytes = self.text_bytes.saturating_sub(data.get().len() as u64);
        self.images += 1;
    }
}

/// Only text and token numbers are embedded. Some servers also take objects, which can link to media.
fn check_embedded(input: &RawValue) -> Result<(), RequestError> {
    if is_string(input) {
        return Ok(());
    }
    for_each_item(input, "input that is not a string", &mut |item| {
        if is_string(item) || !item.get().contains(['{', '"']) {
            Ok(())
        } else {
            Err(unbounded("input that is neither text nor tokens"))
        }
    })
}
