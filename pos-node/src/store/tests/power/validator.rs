//! A workload in which a real validator finalizes transactions, ends an epoch and erases a key.

use std::{rc::Rc, time::Duration};

use certify::{Epoch, Sequence};
use epoch_compiler::{Archive, Output, Records, Table, Warning};
use log_core::{Batch, Digest, Head};

use super::super::chain::{EPOCH_LENGTH, Node};
use super::sweep::{Outcome, Promise, Run, ensure};
use crate::files::simulated::Mount;
use crate::store::LARGE;

/// What the validator has told the world.
#[derive(Clone, Default)]
struct Told {
    accepted: Vec<Digest>,
    finalized: Vec<(Sequence, Head)>,
}

impl Told {
    fn hear(&mut self, output: &Output) {
        self.accepted.extend(output.accepted.iter().flat_map(Batch::ids));
        let checkpoints = output.finalized.iter().map(|it| it.segment.certificate.checkpoint());
        self.finalized.extend(checkpoints.map(|it| (it.sequence, it.head)));
    }
}

impl Promise for Told {
    fn recover(&self, mount: &Mount) -> Outcome<Rc<dyn Promise>> {
        let mut node = Node::open()?;
        // It is the only member, so nothing new becomes final unless it signs.
        let mut expected = self.accepted.clone();
        let transaction = format!("after entry {}", node.validator.head().len);
        expected.push(node.validator.submit(transaction.as_bytes())?);
        while let Some(output) = node.step(Duration::from_secs(1))? {
            let alarm =
                output.warnings.iter().find(|it| !matches!(it, Warning::ShortEpochs { .. }));
            ensure(alarm.is_none(), || format!("it warns of {alarm:?}"))?;
        }
        mount.freeze();
        let last = node.validator.sequence();
        let archive = Archive::new(&node.store, last);
        let mut log = Vec::new();
        let mut heads = Vec::new();
        for sequence in (1..=last.0).map(Sequence) {
            let segment = archive.finalized(sequence)?.expect("the log reaches it").segment;
            log.extend(segment.ids());
            heads.push((sequence, segment.certificate.checkpoint().head));
        }
        ensure(heads.starts_with(&self.finalized), || "a final checkpoint has changed".into())?;
        let is_final_once = |id| log.iter().filter(|it| *it == id).count() == 1;
        ensure(expected.iter().all(is_final_once), || "a transaction is not final once".into())?;
        Ok(Rc::new(Self { accepted: expected, finalized: heads }))
    }
}

pub fn finalizing(run: &mut Run) {
    let mut node = Node::create();
    let mut told = Rc::new(Told::default());
    let large = vec![7; LARGE];
    for (now, transaction) in [(Duration::ZERO, &large[..]), (EPOCH_LENGTH * 3 / 2, b"small")] {
        node.validator.submit(transaction).unwrap();
        while let Some(output) = run.during(told.clone(), || node.step(now)).unwrap() {
            Rc::make_mut(&mut told).hear(&output);
            run.now(told.clone());
        }
    }
    assert_eq!((told.accepted.len(), node.validator.epoch().number()), (2, Epoch(2)));
    let first_key = epoch_compiler::Key::span(Table::Keys, 0..=0);
    assert!(node.store.keys(first_key).unwrap().is_empty());
}
