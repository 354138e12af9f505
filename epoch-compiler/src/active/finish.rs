//! The paper's `epoch_timer`. Once an epoch has lasted long enough, each member issues a FINISH entry, and a quorum of
//! those ends the epoch.

use std::time::Duration;

use log_core::Batch;

use crate::chain::{Chain, system::SystemEntry};
use crate::{Identity, StakeFunction};

pub(super) struct FinishTimer {
    /// The age of the instance at which FINISH is due.
    length: Duration,
    /// This process's members that will issue it then.
    ready: Vec<Identity>,
    /// This process's members that wait for their next key to be final before they issue FINISH.
    awaiting_keys: Vec<Identity>,
}

impl FinishTimer {
    pub fn new(length: Duration, members: Vec<Identity>) -> Self {
        Self { length, ready: Vec::new(), awaiting_keys: members }
    }

    /// The age at which the timer fires, if any member is waiting for it.
    pub fn due(&self) -> Option<Duration> {
        (!self.ready.is_empty()).then_some(self.length)
    }

    /// The FINISH of each member, once, when the instance has reached this `age`.
    ///
    /// Under key erasure a member first waits for its next key to be final. So the quorum that closes an
    /// epoch has replaced its keys, however lossy the network and whichever of them then leave.
    pub fn take_due<S: StakeFunction>(&mut self, age: Duration, chain: &Chain<S>) -> Vec<Batch> {
        let has_next_key = |member: &mut Identity| {
            !chain.params.key_erasure || chain.register().has_replaced(member)
        };
        self.ready.extend(self.awaiting_keys.extract_if(.., has_next_key));
        if age < self.length {
            return Vec::new();
        }
        let due = self.ready.drain(..);
        due.map(|member| SystemEntry::finish(&chain.epoch, &member).to_batch()).collect()
    }
}
