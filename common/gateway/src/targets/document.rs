//! An OpenAPI document in JSON or YAML, with the files beside it that its `$ref`s name.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use serde_json::Value;

/// Several times the largest public API's.
pub const DOCUMENT_BYTES_MAX: usize = 64 << 20;
const FILES_MAX: usize = 10_000;
const YAML_NODES_MAX: usize = 20_000_000;
/// A longer chain of `$ref`s is taken for a loop.
const REFERENCE_CHAIN_MAX: usize = 32;

/// Each `$ref` in it has been rewritten as `NUMBER#POINTER`, where the number is that of a file.
pub(super) struct Document {
    /// A file that cannot be read is an error only once something needs it.
    files: Vec<Result<Value, String>>,
}

impl Document {
    pub fn open(path: &Path) -> Result<Self, String> {
        let mut paths = vec![path.to_owned()];
        let mut numbers = HashMap::from([(path.canonicalize().unwrap_or_else(|_| path.to_owned()), 0)]);
        let mut files = Vec::new();
        while let Some(path) = paths.get(files.len()).cloned() {
            if paths.len() > FILES_MAX {
                return Err(format!("{}: the document has more than {FILES_MAX} files", paths[0].display()));
            }
            let (own, mut file) = (files.len(), read(&path));
            let mut number_of = |name: &str| {
                let other = path.with_file_name(&*percent_decode_str(name).decode_utf8_lossy());
                let known_as: PathBuf = other.canonicalize().unwrap_or_else(|_| other.clone());
                *numbers.entry(known_as).or_insert_with(|| {
                    paths.push(other);
                    paths.len() - 1
                })
            };
            if let Ok(value) = &mut file {
                number_references(value, own, &mut number_of);
            }
            files.push(file);
        }
        files[0].as_ref().map_err(String::clone)?;
        Ok(Self { files })
    }

    /// One that is `value` alone.
    pub fn of(mut value: Value) -> Self {
        number_references(&mut value, 0, &mut |_| usize::MAX);
        Self { files: vec![Ok(value)] }
    }

    pub fn root(&self) -> &Value {
        self.files[0].as_ref().unwrap_or(&Value::Null)
    }

    /// What `value` stands for: itself, unless it is a `$ref`.
    pub fn resolve<'a>(&'a self, mut value: &'a Value) -> Result<&'a Value, String> {
        for _ in 0..REFERENCE_CHAIN_MAX {
            let Some(reference) = value["$ref"].as_str() else { return Ok(value) };
            let (file, pointer) = reference.split_once('#').unwrap_or((reference, ""));
            let file = file.parse().ok().and_then(|number: usize| self.files.get(number));
            let file = file.ok_or_else(|| format!("its $ref {reference} is not a file beside this one"))?;
            let found = file
                .as_ref()
                .map_err(String::clone)?
                .pointer(&percent_decode_str(pointer).decode_utf8_lossy());
            value = found.ok_or_else(|| format!("its $ref #{pointer} leads nowhere"))?;
        }
        Err("its $ref leads in a circle".into())
    }
}

fn number_references(value: &mut Value, own: usize, number_of: &mut impl FnMut(&str) -> usize) {
    if let Some(Value::String(reference)) = value.get_mut("$ref") {
        let (name, pointer) = reference.split_once('#').unwrap_or((reference, ""));
        // A document may be a stranger's, so it can make us fetch no URL and name no absolute path.
        if !name.contains(':') && !name.starts_with('/') && !name.to_lowercase().contains("%2f") {
            *reference = format!("{}#{pointer}", if name.is_empty() { own } else { number_of(name) });
        }
    }
    match value {
        Value::Object(members) => {
            members.values_mut().for_each(|inner| number_references(inner, own, number_of))
        }
        Value::Array(items) => items.iter_mut().for_each(|inner| number_references(inner, own, number_of)),
        _ => {}
    }
}

fn read(path: &Path) -> Result<Value, String> {
    let parsed = || {
        let about = std::fs::metadata(path).map_err(|error| error.to_string())?;
        if !about.is_file() || about.len() > DOCUMENT_BYTES_MAX as u64 {
            return Err(format!("it is not a file of at most {} MiB", DOCUMENT_BYTES_MAX >> 20));
        }
        parse(&std::fs::read(path).map_err(|error| error.to_string())?)
    };
    parsed().map_err(|why| format!("{}: {why}", path.display()))
}

/// Each parser's error has the line and the column.
pub(super) fn parse(bytes: &[u8]) -> Result<Value, String> {
    // This heeds a byte order mark, so the UTF-16 that PowerShell's `>` writes is read too.
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    if is_malformed {
        let line = text.split('\u{fffd}').next().unwrap_or_default().matches('\n').count() + 1;
        return Err(format!("line {line} is not UTF-8; save it as UTF-8"));
    }
    match text.trim_start().chars().next() {
        Some('{') => serde_json::from_str(&text).map_err(|error| format!("it is not JSON: {error}")),
        Some('<') => Err("it is a web page; expected JSON or YAML, such as the page's openapi.json".into()),
        _ => {
            let options = serde_saphyr::options! {
                // In YAML 1.2, which OpenAPI uses, `no` and `on` are text.
                strict_booleans: true,
                budget: serde_saphyr::budget! {
                    max_nodes: YAML_NODES_MAX,
                    max_events: 2 * YAML_NODES_MAX,
                    max_total_scalar_bytes: DOCUMENT_BYTES_MAX,
                    max_depth: 128,
                    enforce_alias_anchor_ratio: false,
                },
            };
            let parsed = serde_saphyr::from_str_with_options(&text, options);
            parsed.map_err(|error| format!("it is not YAML: {}", error.without_snippet()))
        }
    }
}
