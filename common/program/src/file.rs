//! A TOML file whose errors name the file, the line and the key. They never quote the line, which
//! may hold a secret.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

/// The default is no file at all, which sets nothing.
#[derive(Default)]
pub struct ConfigFile {
    path: PathBuf,
    text: String,
}

impl ConfigFile {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let bytes = std::fs::read(path).with_context(|| format!("{} cannot be read", path.display()))?;
        let text = String::from_utf8(bytes)
            .map_err(|_| anyhow!("{} is not UTF-8; save it as UTF-8", path.display()))?;
        Ok(Self { path: path.to_owned(), text: text.trim_start_matches('\u{feff}').to_owned() })
    }

    /// A config that a program wrote for itself. Its paths are relative to the working directory.
    pub fn from_text(text: String) -> Self {
        Self { path: PathBuf::new(), text }
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// Reads the top-level keys and tables that are `wanted`.
    pub fn read<T: DeserializeOwned>(&self, wanted: impl Fn(&str) -> bool) -> anyhow::Result<T> {
        let mut root = DeTable::parse(&self.text).map_err(|error| self.toml_error(&error))?;
        let all = std::mem::take(root.get_mut());
        *root.get_mut() = all.into_iter().filter(|(name, _)| wanted(name.get_ref())).collect();
        for (_, value) in root.get_mut().iter_mut() {
            self.expand(value)?;
        }
        T::deserialize(Deserializer::from(root)).map_err(|error| self.toml_error(&error))
    }

    /// Replaces each `${NAME}` in a string with that environment variable, and each `$${` with `${`.
    fn expand(&self, value: &mut Spanned<DeValue<'_>>) -> anyhow::Result<()> {
        let start = value.span().start;
        match value.get_mut() {
            DeValue::Table(table) => table.iter_mut().try_for_each(|(_, value)| self.expand(value)),
            DeValue::Array(items) => items.iter_mut().try_for_each(|item| self.expand(item)),
            DeValue::String(text) => {
                let is_name = |name: &str| {
                    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
                };
                let mut pieces = text.split("${");
                let mut expanded = pieces.next().unwrap_or_default().to_owned();
                for piece in pieces {
                    match piece.split_once('}').filter(|(name, _)| is_name(name)) {
                        _ if expanded.ends_with('$') => expanded.extend(["{", piece]),
                        Some((name, rest)) => {
                            let unset = |_| {
                                anyhow!(
                                    "{}the environment variable {name} is not set",
                                    self.place(Some(start))
                                )
                            };
                            expanded.extend([std::env::var(name).map_err(unset)?.trim(), rest]);
                        }
                        None => expanded.extend(["${", piece]),
                    }
                }
                *text = expanded.into();
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// The dotted keys whose values differ between two files.
    pub fn differences(&self, other: &Self) -> BTreeSet<String> {
        let values = |file: &Self| -> BTreeSet<(String, String)> {
            let keys = file.keys().into_iter();
            keys.filter_map(|key| Some((key.path, file.text[key.value?].to_owned()))).collect()
        };
        values(self).symmetric_difference(&values(other)).map(|(path, _)| path.clone()).collect()
    }

    /// Whether the file gives a value for a dotted key.
    pub fn sets(&self, path: &str) -> bool {
        self.keys().iter().any(|key| key.path == path)
    }

    /// An error at a dotted key, or at the nearest table of it that the file has. `message` reads on
    /// from the key: "is 0; expected more".
    pub fn error(&self, path: &str, message: &str) -> anyhow::Error {
        let keys = self.keys().into_iter();
        let above = keys.filter(|key| {
            path.strip_prefix(&key.path).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        });
        let nearest = above.max_by_key(|key| key.path.len());
        anyhow!("{}{path} {message}", self.place(nearest.map(|key| key.start)))
    }

    fn toml_error(&self, error: &toml::de::Error) -> anyhow::Error {
        let at = error.span().map(|span| span.start);
        let around =
            self.keys().into_iter().filter(|key| at.is_some_and(|at| (key.start..key.end).contains(&at)));
        let key = around.max_by_key(|key| key.path.len()).map(|key| format!("{}: ", key.path));
        anyhow!("{}{}{}", self.place(at), key.unwrap_or_default(), error.message())
    }

    fn place(&self, offset: Option<usize>) -> String {
        let line = |offset| self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
        match offset {
            _ if self.path.as_os_str().is_empty() => String::new(),
            Some(offset) => format!("{}:{}: ", self.path.display(), line(offset)),
            None => format!("{}: ", self.path.display()),
        }
    }

    fn keys(&self) -> Vec<Key> {
        let mut keys = Vec::new();
        if let Ok(root) = DeTable::parse(&self.text) {
            collect_keys(root.get_ref(), "", &mut keys);
        }
        keys
    }
}

struct Key {
    path: String,
    start: usize,
    end: usize,
    /// Unless it is a table, or an array of them.
    value: Option<Range<usize>>,
}

fn collect_keys(table: &DeTable<'_>, prefix: &str, keys: &mut Vec<Key>) {
    for (name, value) in table {
        let path = format!("{prefix}{}", name.get_ref());
        if let Some(inner) = value.get_ref().as_table() {
            collect_keys(inner, &format!("{path}."), keys);
        }
        // The tables of an array are numbered from 1.
        for (item, number) in value.get_ref().as_array().into_iter().flatten().zip(1..) {
            if let Some(inner) = item.get_ref().as_table() {
                collect_keys(inner, &format!("{path}.{number}."), keys);
                keys.push(Key {
                    path: format!("{path}.{number}"),
                    start: item.span().start,
                    end: item.span().end,
                    value: None,
                });
            }
        }
        let first_item = value.get_ref().as_array().and_then(|items| items.first());
        let is_leaf = !first_item.unwrap_or(value).get_ref().is_table();
        let (name, value) = (name.span(), value.span());
        keys.push(Key {
            path,
            start: name.start.min(value.start),
            end: name.end.max(value.end),
            value: is_leaf.then_some(value),
        });
    }
}
