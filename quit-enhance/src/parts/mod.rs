//! Building blocks that leader-based protocols tend to need. No protocol has to use them.

mod backlog;
mod block;
mod herald;
mod votes;

pub use backlog::Backlog;
pub use block::Block;
pub use herald::Herald;
pub use votes::{Quorum, Referee, Topic, Votes};
