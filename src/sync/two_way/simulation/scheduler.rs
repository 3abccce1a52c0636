//! Runs real threads one at a time, in an order that the simulation chooses.
//!
//! A thread runs until it waits for its link, for a folder's lock or at a write to the index. It
//! then hands control back, so a history depends on its seed and not on the machine's timing.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::sync::{News, NewsSource};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// It can go on at once.
    #[default]
    Paused,
    Running,
    /// It waits for bytes or for news.
    Reading,
    Ended,
}

#[derive(Default)]
pub struct State {
    pub phase: Phase,
    /// Bytes that the other end has sent.
    incoming: VecDeque<u8>,
    /// How many of them the next read may take.
    readable: usize,
    /// The link is broken, or the other end has ended.
    pub cut_off: bool,
    pub killed: bool,
    pub news: Option<News>,
    /// It has had a turn since its news came and did not take it, so it is in a pass.
    pub too_busy_for_news: bool,
    /// It stops at only one in so many writes to the index, since each stop takes time.
    writes_to_skip: usize,
    /// It has come to a write in this turn, as it does around every change to its folder.
    pub has_written: bool,
}

/// One end of a link, with its thread.
#[derive(Clone, Default)]
pub struct Actor(Arc<(Mutex<State>, Condvar)>);

/// What a killed thread unwinds with.
pub struct Killed;

impl Actor {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.0.lock()
    }

    pub fn can_run(&self) -> bool {
        let state = self.state();
        match state.phase {
            Phase::Reading => {
                let has_news = state.news.is_some() && !state.too_busy_for_news;
                !state.incoming.is_empty() || state.cut_off || state.killed || has_news
            }
            phase => phase == Phase::Paused,
        }
    }

    /// Lets the thread run until it next waits. It may read up to `readable` bytes.
    pub fn take_turn(&self, readable: usize, writes_to_skip: usize) {
        let mut state = self.state();
        if state.phase == Phase::Ended {
            return;
        }
        state.too_busy_for_news = state.phase == Phase::Reading && state.incoming.is_empty();
        (state.phase, state.readable) = (Phase::Running, readable);
        state.writes_to_skip = writes_to_skip;
        state.has_written = false;
        self.0.1.notify_all();
        self.0.1.wait_while(&mut state, |state| state.phase == Phase::Running);
    }

    /// On the actor's own thread: hands control back, and returns with its next turn.
    pub fn wait_as(&self, phase: Phase) {
        self.set_phase(phase);
        self.await_turn();
    }

    pub fn await_turn(&self) {
        let mut state = self.state();
        self.0.1.wait_while(&mut state, |state| state.phase != Phase::Running);
        if state.killed {
            drop(state);
            std::panic::resume_unwind(Box::new(Killed));
        }
    }

    pub fn pause_at_write(&self) {
        self.state().has_written = true;
        let left = self.state().writes_to_skip.checked_sub(1);
        match left {
            Some(left) => self.state().writes_to_skip = left,
            None => self.wait_as(Phase::Paused),
        }
        self.state().has_written = true;
    }

    pub fn set_phase(&self, phase: Phase) {
        self.state().phase = phase;
        self.0.1.notify_all();
    }
}

impl AsyncRead for Actor {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.wait_as(Phase::Reading);
        let mut state = self.state();
        let len = state.incoming.len().min(state.readable).min(buffer.remaining());
        if len == 0 && !state.cut_off {
            // The turn is for news. If the thread does not want any, it reads again.
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        buffer.put_slice(&Vec::from_iter(state.incoming.drain(..len)));
        Poll::Ready(Ok(()))
    }
}

/// Writing to an actor sends it bytes. On a broken link they are lost without an error.
impl AsyncWrite for Actor {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut state = self.state();
        if !state.cut_off {
            state.incoming.extend(bytes);
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl State {
    /// Breaks the link, and loses what was on its way.
    pub fn lose_link(&mut self) {
        self.incoming.clear();
        self.cut_off = true;
    }
}

impl NewsSource for Actor {
    /// No waker is needed, since each turn polls the link and then this.
    fn ready(&self) -> Pin<Box<dyn Future<Output = ()> + '_>> {
        let poll = |_: &mut Context| match self.state().news {
            Some(_) => Poll::Ready(()),
            None => Poll::Pending,
        };
        Box::pin(std::future::poll_fn(poll))
    }

    fn take(&self) -> News {
        self.state().news.take().unwrap_or_default()
    }
}
