//! Leaders that order others' batches never, or as late as they can.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use quit_enhance::{Batch, Context, Digest, Input, Protocol, Timer};

use super::wrapper::{Means, Schemer};

/// Orders only its own batches, so the chain looks busy while nothing else gets in.
#[derive(Default)]
pub(crate) struct Censor {
    others: BTreeSet<Digest>,
}

impl<P: Protocol> Schemer<P> for Censor {
    fn hear(
        &mut self,
        input: Input<P::Message>,
        _: &mut Means,
        _: &mut Context<P::Message>,
    ) -> Option<Input<P::Message>> {
        match &input {
            Input::Batch { batch, yours: false } => _ = self.others.insert(batch.digest()),
            Input::Batch { batch, .. } if self.others.contains(&batch.digest()) => {}
            _ => return Some(input),
        }
        None
    }
}

/// Sits on each batch for this many tenths of a message delay: just under what would get it replaced.
#[derive(Default)]
pub(crate) struct Slow<const TENTHS: u32> {
    held: VecDeque<(Duration, Batch)>,
    proposed: BTreeSet<Digest>,
}

const RELEASE: Timer = Timer(u64::MAX);

impl<P: Protocol, const TENTHS: u32> Schemer<P> for Slow<TENTHS> {
    fn hear(
        &mut self,
        mut input: Input<P::Message>,
        means: &mut Means,
        cx: &mut Context<P::Message>,
    ) -> Option<Input<P::Message>> {
        let released = match &mut input {
            Input::Batch { batch, .. } => {
                self.held.push_back((cx.now() + means.setup.delta * TENTHS / 10, batch.clone()));
                None
            }
            Input::Timer(RELEASE) => {
                self.held.pop_front().filter(|(_, batch)| !self.proposed.contains(&batch.digest()))
            }
            // What another leader has proposed meanwhile is not held for this one.
            Input::Message { message, .. } => {
                P::visit_batches(message, &mut |batch| _ = self.proposed.insert(batch.digest()));
                return Some(input);
            }
            _ => return Some(input),
        };
        if let Some((due, _)) = self.held.front() {
            cx.set_timer(RELEASE, due.saturating_sub(cx.now()));
        }
        released.map(|(_, batch)| Input::Batch { batch, yours: true })
    }
}
