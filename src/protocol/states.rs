//! The messages that are valid in each state of the exchange.
//!
//! [`Message`] only numbers the frames on the wire, and some of its frames serve several states.
//! All other code sends and expects the types here, so a message out of turn is refused in one
//! place. `docs/protocol.md` shows the order of the states.
//!
//! Files "as gaps" are indexes into the listing, each sent relative to the previous one.

use super::reconcile::{Probe, Reply};
use super::report::{Differences, Item, Stats};
use super::wire_entry::{WireAttrs, WireEntry, WirePath};
use super::{Begin, Failure, Hello, Message, Need, Offer, OptionTag, Outcome, Restate};
use crate::delta::basis::Signature;
use crate::delta::bundle::{BundleHeader, VerifyTag};
use crate::delta::coder::Coding;
use crate::sketch::one_sided::BucketRequest;
use crate::tree::moves::Move;
use crate::tree::two_way::Claim;
use crate::tree::{Digest, Key, Ownership, RelPath, RelativeName};

/// The messages of one state.
pub trait ExchangeState: Into<Message> {
    fn accepts(message: &Message) -> bool;

    /// Fails if `message` is out of turn in this state.
    fn from_message(message: Message) -> Result<Self, Failure>;
}

/// Declares one enum for each state. Each variant is followed by the frame that carries it.
macro_rules! states {
    ($(
        $(#[$doc:meta])*
        $state:ident {$(
            $(#[$variant_doc:meta])*
            $variant:ident $(($($field:ident: $type:ty),*))? = [$($frame:tt)*],
        )*}
    )*) => {$(
        $(#[$doc])*
        pub enum $state {
            $($(#[$variant_doc])* $variant $(($($type),*))?,)*
        }

        impl ExchangeState for $state {
            #[allow(unused_variables)]
            fn accepts(message: &Message) -> bool {
                $(matches!(message, Message::$($frame)*))||*
            }

            fn from_message(message: Message) -> Result<Self, Failure> {
                match message {
                    $(Message::$($frame)* => Ok(Self::$variant $(($($field),*))?),)*
                    other => Err(out_of_turn(other)),
                }
            }
        }

        impl From<$state> for Message {
            fn from(state: $state) -> Self {
                match state {
                    $($state::$variant $(($($field),*))? => Message::$($frame)*,)*
                }
            }
        }
    )*};
}

states! {
    /// The client's first messages.
    Greeting {
        Tags(tags: Vec<OptionTag>) = [Tags(tags)],
        Hello(hello: Box<Hello>) = [Hello(hello)],
    }

    /// An end names its sources, or its own folder.
    Start {
        Begin(begin: Begin) = [Begin(begin)],
    }

    /// The server's answer to a sketch job.
    SketchAnswer {
        /// A single pair of zero and a length. That many bytes of sketch follow, outside any frame.
        Sketch(lens: Vec<(u32, u32)>) = [Buckets(lens)],
    }

    /// A sender may open a pass by asking whether the receiver has the same listing.
    ReconcileStart {
        /// With the number of entries.
        Digest(digest: Digest, count: u32) = [Survey { digest, count }],
    }

    /// The receiver's answer to the digest.
    DigestAnswer {
        Equal = [Equal],
        /// Without a first reply, the receiver wants the complete listing.
        Differs(ownership: Ownership, reply: Option<Reply>) = [Differs { ownership, reply }],
    }

    /// The receiver's answer to a probe.
    ProbeAnswer {
        Reply(reply: Reply) = [Reply(reply)],
    }

    /// A part of a listing, or of a list of paths.
    ListPart {
        Entries(entries: Vec<WireEntry>) = [Entries(entries)],
        /// The receiver's entries that the sender's listing lacks.
        Stale(keys: Vec<Key>) = [Stale(keys)],
        /// The attributes of each entry that is neither described nor stale.
        Attrs(attrs: Vec<WireAttrs>) = [Attrs(attrs)],
        /// Before an offer, these are the paths that were removed.
        Paths(paths: Vec<WirePath>) = [Paths(paths)],
    }

    /// What a sender says after the parts of its listing, or in place of them.
    Listing {
        /// Folders that are copied as the moves of the next probe are applied.
        Copies(copies: Vec<Move>) = [Copies(copies)],
        Probe(probe: Probe) = [Probe(probe)],
        Offer(offer: Offer) = [Offer(offer)],
    }

    /// The sender's turns after its offer.
    Delivery {
        /// Files as gaps. A file without a request needs a first sketch.
        Requests(requests: Vec<(u32, Option<BucketRequest>)>) = [Requests(requests)],
        /// Files as gaps, for which the receiver is to seek a better basis before it answers.
        Signatures(signatures: Vec<(u32, Signature)>) = [Signatures(signatures)],
        /// The receiver is to answer the requests.
        Over = [Over],
        /// Files as gaps, each with the receiver's file that is its basis in this attempt.
        Bases(names: Vec<(u32, RelativeName)>) = [Bases(names)],
        /// The same, where each basis is a file that was delivered in this pass.
        Twins(names: Vec<(u32, RelativeName)>) = [Twins(names)],
        /// These files, as gaps, equal their bases. The hash is over all their tags.
        Same(files: Vec<u32>, hash: VerifyTag) = [Same { files, hash }],
        /// The sender cannot read this file.
        Skip(file: u32) = [Skip(file)],
        Restate(restate: Restate) = [Restate(restate)],
        /// Its new bytes follow, outside any frame.
        Bundle(header: BundleHeader) = [Bundle(header)],
        /// Its corrections and new bytes follow, outside any frame.
        CodedBundle(header: BundleHeader, coding: Coding) = [Coded(header, coding)],
        /// The receiver is to say how long the bytes of the next bundle take to arrive.
        Time = [Time],
        /// The sender has nothing more for this attempt.
        Commit = [Commit],
    }

    /// The answer to [`Delivery::Time`].
    Timing {
        Timed(micros: u32) = [Timed(micros)],
    }

    /// The receiver's turns after an offer.
    Demand {
        /// Files as gaps, and a short hash for each that is to be checked.
        Needs(needs: Vec<(u32, Need)>, checks: Vec<[u8; 3]>) = [Needs { needs, checks }],
        /// The first `len` bytes of a file arrived in an earlier run, and have this short hash.
        Arrived(file: u32, len: u64, hash: [u8; 8]) = [Arrived { file, len, hash }],
        /// About how many other files the receiver could use as bases, if it were sent signatures.
        Spares(count: u32) = [Spares(count)],
        /// Files as gaps that now have a better basis. Each gets a first sketch of that, whatever was
        /// requested.
        Rebased(files: Vec<u32>) = [Rebased(files)],
        /// Files as gaps, each with the length of its sketch. The sketches follow, outside any
        /// frame. A file with an empty sketch must be sent whole.
        Sketches(lens: Vec<(u32, u32)>) = [Buckets(lens)],
        /// It is the sender's turn.
        Over = [Over],
        /// The files that changed, as gaps, and whether each came from another name.
        Changed(files: Vec<(u32, Differences, bool)>) = [Changed(files)],
        /// Changed files as gaps, each with the other path that it was built from.
        Bases(names: Vec<(u32, RelativeName)>) = [Bases(names)],
        /// The files that did not arrive, as gaps.
        Failed(files: Vec<u32>) = [Failed(files)],
        Deleted(items: Vec<Item>) = [Items(items)],
        /// This ends the pass.
        Outcome(outcome: Outcome) = [Outcome(outcome)],
        /// A relative listing failed its digest, so the complete one is needed.
        SendCompleteListing = [Unclear],
    }

    /// A sending server's report of its passes, or a follower's report of its work.
    RunReport {
        Items(items: Vec<Item>) = [Items(items)],
        /// Items as gaps, each with the other path that it was built from.
        Bases(names: Vec<(u32, RelativeName)>) = [Bases(names)],
        Done(stats: Stats) = [Done(stats)],
    }

    /// What an end may say on an idle link when it is not its turn.
    Idle {
        /// A follower has changes, or a receiver may now be able to take what it refused.
        Wake = [Wake],
    }

    /// Before a two-way offer, one claim for each entry and then for each removed path. After
    /// [`Command::Ask`], one for each path that was asked about.
    ClaimList {
        Claims(claims: Vec<Claim>) = [Claims(claims)],
    }

    /// The end of a list of paths or claims, and the follower's answer to [`Command::Finish`].
    EndOfTurn {
        Over = [Over],
    }

    /// What a two-way leader tells its follower to do. It may also begin a pass instead.
    Command {
        /// Send your listing, with hashes. A list of doubtful paths follows.
        List = [List],
        /// Your relative listing failed its digest, so send the complete one.
        SendCompleteListing = [Unclear],
        /// Send your claims for the paths that follow.
        Ask = [Ask],
        /// Give these files their conflict names, if they are as you listed them.
        SetAside(renames: Vec<(RelPath, RelPath)>) = [SetAside(renames)],
        /// Send what you have at the paths that follow.
        Fetch = [Fetch],
        /// The paths that follow were left as they are, and are not agreed on.
        Unsettled = [Unsettled],
        /// The full pass is over. Outside one, this declines the turn that you asked for.
        Finish = [Over],
        /// Take the turn that you asked for.
        Yield = [Yield],
    }

    /// A follower's answer to [`Command::Yield`], unless it begins a pass.
    TurnAnswer {
        NoChanges = [Equal],
        NeedsFullPass = [Unclear],
    }
}

/// The failure for a message that the present state does not allow.
pub fn out_of_turn(message: impl Into<Message>) -> Failure {
    // Only the name is shown, since all of a large message would be far longer as text.
    let mut start = [0; 16];
    let _ = std::io::Write::write_fmt(&mut &mut start[..], format_args!("{:?}", message.into()));
    let name = start.split(|byte| !byte.is_ascii_alphabetic()).next().unwrap_or_default();
    Failure::peer(format_args!("the message {} out of turn", String::from_utf8_lossy(name)))
}
