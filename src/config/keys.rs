//! Which key a place in the file belongs to, and what a right value for it looks like.

use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// The example configuration, which has a line `#key = value` for each key.
const EXAMPLE_FILE: &str = include_str!("../../config/config.toml");

fn example_in<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    let mut settings = text.lines().filter_map(|line| line.strip_prefix('#'));
    settings.find(|setting| setting.split_once(" = ").is_some_and(|(name, _)| name == key))
}

/// The key whose value holds this offset.
pub fn key_at(text: &str, offset: usize) -> Option<String> {
    // For a value that cannot be parsed, such as `5m` without quotes, take the key from its line.
    let by_line = || {
        let (key, _) = text.get(..offset)?.rsplit('\n').next()?.split_once('=')?;
        example_in(EXAMPLE_FILE, key.trim()).map(|_| key.trim().into())
    };
    find_in_table(DeTable::parse_recoverable(text).0.get_ref(), offset).or_else(by_line)
}

fn find_in_table(table: &DeTable, offset: usize) -> Option<String> {
    table.iter().find_map(|(key, value)| find_in_value(key.get_ref(), value, offset))
}

fn find_in_value(key: &str, value: &Spanned<DeValue>, offset: usize) -> Option<String> {
    match value.get_ref() {
        DeValue::Table(table) => find_in_table(table, offset),
        DeValue::Array(items) if items.iter().any(|item| item.get_ref().is_table()) => {
            items.iter().find_map(|item| find_in_value(key, item, offset))
        }
        _ => value.span().contains(&offset).then(|| key.into()),
    }
}

/// What to write instead, where the parser refused `span`.
pub fn advice(text: &str, span: Range<usize>) -> Option<String> {
    if let Some(key) = key_at(text, span.start) {
        let example = match key.as_str() {
            "mirror" => "[[mirror]]",
            "peer" => "[peer.office]",
            "share" => "[share.data]",
            key => example_in(EXAMPLE_FILE, key)?,
        };
        let kind = if example.contains("= [") { "a list" } else { "it" };
        return Some(format!("write {kind} as in: {example}"));
    }
    let (refused, (top_level, _)) = (text.get(span)?, EXAMPLE_FILE.split_once("#[")?);
    if example_in(top_level, refused).is_some() {
        return Some("this key belongs once at the top of the file, before any [section]".into());
    }
    match refused.trim_matches(['[', ']']).split('.').next()? {
        "mirror" if !refused.starts_with("[[") => {
            Some("write [[mirror]] with double brackets".into())
        }
        kind @ ("peer" | "share") if !refused.contains('.') => Some(format!("write [{kind}.NAME]")),
        _ => None,
    }
}
