//! `config.toml` as it is written. `config/config.toml` explains each key.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;

use super::Mode;
use super::units::Quantity;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub listen: Option<Spanned<Quantity>>,
    pub metrics: Option<Spanned<Quantity>>,
    pub state_cap: Option<Spanned<Quantity>>,
    #[serde(default)]
    pub peer: BTreeMap<Spanned<String>, Peer>,
    #[serde(default)]
    pub share: BTreeMap<Spanned<String>, Share>,
    #[serde(default)]
    pub mirror: Vec<Mirror>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub id: Spanned<String>,
    pub address: Option<Spanned<String>>,
    pub keep_alive: Option<Spanned<Quantity>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Share {
    pub path: Spanned<String>,
    #[serde(default)]
    pub read: Vec<Spanned<String>>,
    #[serde(default)]
    pub write: Vec<Spanned<String>>,
    #[serde(default)]
    pub privileged: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Mirror {
    pub path: Spanned<String>,
    pub to: Spanned<Vec<Spanned<String>>>,
    #[serde(default)]
    pub mode: Mode,
    pub delete: Option<bool>,
    pub max_delete: Option<u64>,
    #[serde(default)]
    pub allow_empty: bool,
    pub backup_dir: Option<String>,
    #[serde(default)]
    pub include: Vec<Spanned<String>>,
    #[serde(default)]
    pub exclude: Vec<Spanned<String>>,
    pub exclude_from: Option<Spanned<String>>,
    pub bwlimit: Option<Spanned<Quantity>>,
    pub effort: Option<Spanned<String>>,
    pub rescan: Option<Spanned<Quantity>>,
    pub poll: Option<Spanned<Quantity>>,
    #[serde(default)]
    pub archive: bool,
    pub hard_links: Option<Spanned<bool>>,
    #[serde(default)]
    pub xattrs: bool,
    #[serde(default)]
    pub acls: bool,
    #[serde(default)]
    pub sparse: bool,
    #[serde(default)]
    pub one_file_system: bool,
}
