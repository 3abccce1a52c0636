//! Lets a simulation stop or kill a thread just before and just after each write to the index.

use std::cell::OnceCell;

thread_local! {
    static HOOK: OnceCell<Box<dyn Fn()>> = const { OnceCell::new() };
}

/// Sets the hook of the calling thread.
pub fn set_hook(hook: impl Fn() + 'static) {
    HOOK.with(|slot| _ = slot.set(Box::new(hook)));
}

pub(super) fn at_write() {
    HOOK.with(|slot| slot.get().map(|hook| hook()));
}
