//! A cache of user and group lookups, by name and by number.

use std::collections::HashMap;
use std::sync::Arc;

use nix::unistd::{Group, User};
use parking_lot::{Mutex, RwLock};

use crate::tree::{Extra, Id};

/// A uid and a gid. Each is `None` if the transfer ignores it.
type Owners = (Option<u32>, Option<u32>);

#[derive(Default)]
pub struct Names {
    shared: RwLock<HashMap<Owners, Arc<Extra>>>,
    /// Ids by name. The flag is true for a group's name.
    numbers: Mutex<HashMap<(String, bool), Option<u32>>>,
}

impl Names {
    /// The owner and group of an entry. Entries with the same pair share one allocation.
    pub fn extra(
        &self,
        owner: Option<u32>,
        group: Option<u32>,
        by_name: bool,
    ) -> Option<Arc<Extra>> {
        owner.or(group)?;
        if let Some(known) = self.shared.read().get(&(owner, group)) {
            return Some(known.clone());
        }
        let id = |number: u32, name: fn(u32) -> Option<String>| Id {
            number,
            name: by_name.then(|| name(number)).flatten(),
        };
        let extra = Extra {
            owner: owner.map(|uid| id(uid, |uid| Some(User::from_uid(uid.into()).ok()??.name))),
            group: group.map(|gid| id(gid, |gid| Some(Group::from_gid(gid.into()).ok()??.name))),
            xattrs: Vec::new(),
        };
        Some(self.shared.write().entry((owner, group)).or_insert(extra.into()).clone())
    }

    /// This machine's number for a peer's user or group: by its name if that is known here.
    pub fn number(&self, id: &Id, is_group: bool) -> u32 {
        let look_up = |name: &str| match is_group {
            true => Some(Group::from_name(name).ok()??.gid.as_raw()),
            false => Some(User::from_name(name).ok()??.uid.as_raw()),
        };
        let known = |name: &String| {
            *self.numbers.lock().entry((name.clone(), is_group)).or_insert_with(|| look_up(name))
        };
        id.name.as_ref().and_then(known).unwrap_or(id.number)
    }
}
