//! Opening a validator on a damaged store: its journal, its signer's record, or any other table.
//!
//! An input is a [`Plot`] and then [`Damage`]s.

mod damage;

use std::time::Duration;

use certify::Epoch;
use epoch_compiler::{Archive, MemoryStore, Table};
use serde::{Deserialize, Serialize};

use crate::chain::cast::DELTA;
use crate::chain::{Premises, Scene, Stopped, Subject};
use crate::{corpus, peer};
use damage::{Damage, Harm};

const MAX_DAMAGES: usize = 8;
/// The seeds damage the store of every so many moments.
const STRIDE: usize = 19;

#[derive(Serialize, Deserialize)]
struct Plot {
    scene: Scene,
    /// Which fork comes before the damage, and fills the tables of cases, rulings and evidence.
    fork: Option<u8>,
    /// For how many steps the recorded run goes on afterwards.
    steps: u8,
}

impl Plot {
    fn store(&self) -> Result<(MemoryStore, Duration), Stopped> {
        let step = self.scene.step();
        let Some(fork) = self.fork else { return Ok((step.store.clone(), step.now)) };
        let mut forks = peer::fork_moves(self.scene);
        let moves = forks.swap_remove(usize::from(fork) % forks.len());
        peer::play(self.scene, true, moves).map(|subject| (subject.store, subject.now))
    }
}

/// Damages a store as the input says, and runs the validator on it.
pub fn run(input: &[u8]) {
    if let Ok((plot, damages)) = postcard::take_from_bytes(input) {
        _ = reopen(&plot, corpus::items(damages).take(MAX_DAMAGES));
    }
}

fn reopen(plot: &Plot, damages: impl Iterator<Item = Damage>) -> Result<(), Stopped> {
    let (mut store, now) = plot.store()?;
    let done: Vec<_> =
        damages.filter_map(|damage| damage.inflict(&mut store, plot.scene)).collect();
    // The journal is checked by its replay. Nothing but a checksum guards the other tables, and nothing can
    // show that the signer's record has gone back together with what it guards.
    let replayed = |table| matches!(table, Table::Journal | Table::Signer);
    let minority = plot.fork.is_none() && done.iter().all(|it| !it.forged || replayed(it.table));
    let to_signer = done.iter().filter(|it| it.table == Table::Signer).count();
    let guarded = minority && (to_signer == 0 || to_signer == done.len());
    let premises = Premises { minority, intact: done.is_empty(), guarded };

    let mut subject = Subject::open(plot.scene, (store, now), premises)?;
    subject.step(Vec::new())?;
    subject.resume(usize::from(plot.steps % 16))?;
    subject.wait(DELTA * 5)?;
    subject.catch_up()?;
    read_back(&subject, minority);
    Ok(())
}

/// Reads the log as the node's API does. If it can be `trusted`, each answer is an error or the truth.
fn read_back(subject: &Subject, trusted: bool) {
    let (rehearsal, last) = (subject.rehearsal, subject.validator.sequence());
    let archive = Archive::new(&subject.store, last);
    for truth in &rehearsal.log {
        let sequence = truth.segment.sequence();
        if let Ok(Some(read)) = archive.finalized(sequence) {
            let same = read.start == truth.start && read.segment.ids().eq(truth.segment.ids());
            assert!(same || !trusted, "checkpoint {sequence} reads back as {read:?}");
        }
        let position = truth.start;
        if let Some(id) = truth.segment.ids().next()
            && let Ok(Some((certificate, proof))) = archive.prove(position)
        {
            let proven = proof.verify(&id, &certificate.checkpoint().head).is_ok();
            assert!(proven || !trusted, "the proof of entry {position} is false");
        }
    }
    for (number, epoch) in &rehearsal.epochs {
        if let Ok(Some(transition)) = archive.transition(*number) {
            assert!(transition.verify(epoch).is_ok() || !trusted, "epoch {number} ends falsely");
        }
        _ = (archive.members(*number), archive.opening(*number));
    }
    _ = archive.evidence(Epoch(0)).map(Iterator::count);
}

/// The first corpus: each kind of harm to each table, in stores from all through the runs.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    let mut harms = Harm::examples().into_iter().cycle();
    for (scene, turn) in Scene::all().filter(|it| it.moment() % STRIDE == 4).zip(0u8..) {
        for fork in [None, Some(turn)] {
            let plot = Plot { scene, fork, steps: 4 };
            let (store, _) = plot.store().ok().expect("no seed stops the validator");
            let tables = damage::tables(&store).into_iter().filter(|table| {
                fork.is_none() || matches!(table, Table::Cases | Table::Rulings | Table::Evidence)
            });
            let journal = fork.is_none().then_some([Table::Journal; 5]).into_iter().flatten();
            for (table, harm) in tables.chain(journal).zip(&mut harms) {
                seeds.push(corpus::script(&plot, &[Damage::new(table, turn % 3, harm)]));
            }
        }
    }
    seeds
}
