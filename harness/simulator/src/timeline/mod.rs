//! What happened when in a run, for the page that `harness` draws of it.
//!
//! Each part coarsens itself as it fills, so the whole is bounded however long the run. Recording only
//! listens: it draws no random number, and no check reads it. Processes are named by their place in the world.

mod epochs;
mod scatter;
mod spells;

use std::{collections::BTreeMap, time::Duration};

use certify::Epoch;

pub use epochs::{Committee, Epochs, Movers, Span};
pub use protocol_kit::internal::Cut;
pub use scatter::{Cell, Point, Scatter};
pub use spells::{Spell, Spells};

const MAX_NOTES: usize = 12;

#[derive(Default)]
pub struct Timeline {
    pub cast: Vec<Role>,
    /// The first few notes that the run showed to the user.
    pub notes: Vec<String>,
    pub epochs: Epochs,
    /// Transactions that became final at the process that took them, with how long that took.
    pub finalized: Scatter,
    /// Those that were accepted and are not in the log at the end, with how long they have waited.
    pub unfinished: Scatter,
    pub partitions: Spells<Cut>,
    /// When each process had no power.
    pub outages: Spells<usize>,
    down_since: BTreeMap<usize, Duration>,
    pub forks: Vec<Fork>,
    /// The delay bound Δ.
    pub delta: Duration,
    /// The global stabilization time. It is zero if the network was always stable, and past `end` if it never was.
    pub gst: Duration,
    pub end: Duration,
}

/// One process.
pub struct Role {
    pub name: String,
    pub standing: Standing,
}

/// What a process has turned out to be by the end of the run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// Evidence names it.
    Guilty,
    /// It belongs to the attack, and nothing proves that.
    Faulty,
    Correct,
}

pub struct Fork {
    pub epoch: Epoch,
    /// When a correct process first showed it.
    pub seen: Duration,
    /// Whether correct processes output conflicting logs. Otherwise there is only a proof.
    pub diverged: bool,
    /// Those whom its proofs name, each with its share of the committee's weight, the heaviest first.
    pub guilty: Vec<(usize, f64)>,
    pub recovery: Option<Recovery>,
}

/// What undid a fork.
#[derive(Clone, Copy)]
pub struct Recovery {
    pub at: Duration,
    /// How many validators the ruling names. Other proofs of the fork may name more.
    pub slashed: usize,
}

impl Timeline {
    pub fn note(&mut self, note: &str) {
        self.notes.extend((self.notes.len() < MAX_NOTES).then(|| note.to_owned()));
    }

    pub fn crash(&mut self, process: usize, at: Duration) {
        self.down_since.insert(process, at);
    }

    pub fn start(&mut self, process: usize, at: Duration) {
        if let Some(since) = self.down_since.remove(&process) {
            self.outages.add(process, since..at);
        }
    }

    /// Ends the timeline at `end`, and with it any outage or partition that is still going on.
    pub fn finish(&mut self, end: Duration) {
        self.end = end;
        for (process, since) in std::mem::take(&mut self.down_since) {
            self.outages.add(process, since..end);
        }
        // The weather plans each partition ahead, and GST may come first.
        self.partitions.cut_off(|cut| if *cut == Cut::Attack { end } else { end.min(self.gst) });
    }
}
