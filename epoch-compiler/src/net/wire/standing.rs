//! What a process says about itself when a peer wants to know why the chain has stopped.

use certify::{Epoch, EpochId};
use serde::{Deserialize, Serialize};

/// The answer to [`AskStanding`](super::Frame::AskStanding).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    /// The sender's current epoch.
    pub epoch: Epoch,
    /// The id of that epoch.
    pub id: EpochId,
    /// The last relaunch that the sender has crossed.
    pub relaunch: Option<EpochId>,
    /// What the sender does in that epoch.
    pub activity: Activity,
    /// The number of the last message that the sender has taken from the receiver's stream.
    pub taken: u64,
    /// The number of the last of the sender's messages that the receiver has acknowledged.
    pub acknowledged: u64,
}

/// What a process does in its current epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Activity {
    /// It runs the inner protocol and signs.
    Validating,
    /// It has no seat, or does not use it.
    Following,
    /// The proof of a fork has halted it.
    Halted,
}
