//! A TOML file whose errors name the file, the line and the key. They never quote the line, which
//! may hold a secret.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use serde::de::DeserializeOwned;
use toml::de::{DeTable, Deserializer};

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

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// Reads the top-level keys and tables that are `wanted`.
    pub fn read<T: DeserializeOwned>(&self, wanted: impl Fn(&str) -> bool) -> anyhow::Result<T> {
        let mut root = DeTable::parse(&self.text).map_err(|error| self.toml_error(&error))?;
        let all = std::mem::take(root.get_mut());
        *root.get_mut() = all.into_iter().filter(|(name, _)| wanted(name.get_ref())).collect();
        T::deserialize(Deserializer::from(root)).map_err(|error| self.toml_error(&error))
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
            Some(offset) => format!("{}:{}: ", self.path.display(), line(offset)),
            None if self.path.as_os_str().is_empty() => String::new(),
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
                });
            }
        }
        let (name, value) = (name.span(), value.span());
        keys.push(Key { path, start: name.start.min(value.start), end: name.end.max(value.end) });
    }
}
