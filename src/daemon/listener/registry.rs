//! Counting what each address or key has open.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

/// Values that are listed for as long as their [`Ticket`] is held.
pub struct Registry<T>(Arc<Mutex<(u64, HashMap<u64, T>)>>);

pub struct Ticket<T>(Registry<T>, u64);

impl<T> Default for Registry<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T> Clone for Registry<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Registry<T> {
    pub fn enter(&self, value: T) -> Ticket<T> {
        let (last, values) = &mut *self.0.lock();
        *last += 1;
        values.insert(*last, value);
        Ticket(self.clone(), *last)
    }

    pub fn len(&self) -> usize {
        self.0.lock().1.len()
    }

    pub fn filter_map<U>(&self, pick: impl FnMut(&T) -> Option<U>) -> Vec<U> {
        self.0.lock().1.values().filter_map(pick).collect()
    }
}

impl<T> Drop for Ticket<T> {
    fn drop(&mut self) {
        self.0.0.lock().1.remove(&self.1);
    }
}
