//! Options that came after 0.1.0. Each travels under its name, so a peer from 0.2.0 on can skip one
//! that it does not know. A 0.1.0 server is sent none of them.
//!
//! To add one, give [`TaggedOptions`] a field and both methods a line. If a transfer would be wrong
//! without it, mark it as required. The job is then refused by name, by the server if that does not
//! know the option, and by the client if the server is 0.1.0.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Code, Result};

const FROM_CONFIG: &str = "keys";
const MAX_EFFORT: &str = "max";

/// How much processor time is spent to save bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effort {
    /// Save every byte that costs no noticeable time on this link and this processor.
    #[default]
    Auto,
    /// Spend what time it takes. This is for links that are paid by the byte.
    Max,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OptionTag {
    pub name: String,
    /// A server that does not know the name must refuse the job.
    pub is_required: bool,
    pub value: ByteBuf,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TaggedOptions {
    /// The options were written in a configuration file, so messages name keys and not flags.
    pub from_config: bool,
    pub effort: Effort,
}

impl TaggedOptions {
    /// One for each option that differs from its default.
    pub fn to_tags(&self) -> Vec<OptionTag> {
        let flag =
            |name: &str| OptionTag { name: name.into(), is_required: false, value: ByteBuf::new() };
        let flags = [(self.from_config, FROM_CONFIG), (self.effort == Effort::Max, MAX_EFFORT)];
        flags.into_iter().filter(|(is_set, _)| *is_set).map(|(_, name)| flag(name)).collect()
    }

    pub fn from_tags(tags: &[OptionTag]) -> Result<Self> {
        let mut options = Self::default();
        for tag in tags {
            match tag.name.as_str() {
                FROM_CONFIG => options.from_config = true,
                MAX_EFFORT => options.effort = Effort::Max,
                name if tag.is_required => {
                    return Err(Code::Protocol.because(format_args!(
                        "edsync {} on the server does not know the option `{name}`; install the \
                         client's version there",
                        env!("CARGO_PKG_VERSION")
                    )).sanitised());
                }
                _ => {}
            }
        }
        Ok(options)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_option_is_skipped_unless_it_is_required() {
        let known = TaggedOptions { from_config: true, effort: Effort::Max };
        let with = |is_required| {
            let unknown = OptionTag { name: "later".into(), is_required, value: vec![1].into() };
            TaggedOptions::from_tags(&[vec![unknown], known.to_tags()].concat())
        };
        assert_eq!(with(false), Ok(known.clone()));
        assert!(with(true).unwrap_err().message.contains("`later`"));
    }
}
