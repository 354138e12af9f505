//! The committees of a run, in a bounded number of spans.

use std::{collections::BTreeSet, time::Duration};

use certify::Epoch;

const MAX_SPANS: usize = 48;
/// How many of those who join or leave in a span are remembered by name.
const MAX_NAMED: usize = 8;

/// Epochs in the order in which they opened. Those that a recovery undid stay among them.
#[derive(Default)]
pub struct Epochs {
    spans: Vec<Span>,
    /// A full span holds two to the power of this many epochs.
    doublings: u32,
    /// The members of the latest epoch.
    members: BTreeSet<usize>,
}

/// Who validates an epoch, and with what.
pub struct Committee {
    pub protocol: String,
    /// Whether weight is counted in tickets. Otherwise it is in proportion to stake.
    pub tickets: bool,
    /// Each member with its share of the weight.
    pub shares: Vec<(usize, f64)>,
}

/// One epoch, or in a long run several in a row.
pub struct Span {
    pub first: Epoch,
    pub last: Epoch,
    pub count: u64,
    pub opened: Duration,
    /// The committee of the span's first epoch.
    pub committee: Committee,
    pub joined: Movers,
    pub left: Movers,
    /// The client transactions that were finalized in it.
    pub transactions: u64,
    /// Whether a recovery took any of it back.
    pub undone: bool,
}

/// The validators that joined during a span, or the ones that left.
#[derive(Default)]
pub struct Movers {
    pub count: usize,
    /// The first few of them, whom the page can name.
    pub named: Vec<usize>,
}

impl Epochs {
    pub fn spans(&self) -> &[Span] {
        &self.spans
    }

    pub fn open(&mut self, epoch: Epoch, at: Duration, committee: Committee) {
        let members: BTreeSet<_> = committee.shares.iter().map(|(place, _)| *place).collect();
        let before = if self.spans.is_empty() { &members } else { &self.members };
        let span = Span {
            first: epoch,
            last: epoch,
            count: 1,
            opened: at,
            committee,
            joined: Movers::of(members.difference(before)),
            left: Movers::of(before.difference(&members)),
            transactions: 0,
            undone: false,
        };
        self.members = members;
        self.push(span);
        if self.spans.len() > MAX_SPANS {
            self.doublings += 1;
            std::mem::take(&mut self.spans).into_iter().for_each(|span| self.push(span));
        }
    }

    fn push(&mut self, span: Span) {
        match self.spans.last_mut().filter(|last| last.count < 1 << self.doublings) {
            Some(last) => last.absorb(span),
            None => self.spans.push(span),
        }
    }

    /// Notes how many transactions the latest epoch finalized.
    pub fn close(&mut self, transactions: u64) {
        self.spans.last_mut().into_iter().for_each(|span| span.transactions += transactions);
    }

    /// Notes that a recovery has taken back `epoch` and all after it.
    pub fn undo(&mut self, epoch: Epoch) {
        self.spans.iter_mut().for_each(|span| span.undone |= span.last >= epoch);
    }
}

impl Span {
    fn absorb(&mut self, next: Self) {
        self.last = next.last;
        self.count += next.count;
        self.transactions += next.transactions;
        self.undone |= next.undone;
        self.joined.absorb(next.joined);
        self.left.absorb(next.left);
    }
}

impl Movers {
    fn of<'a>(places: impl Iterator<Item = &'a usize> + Clone) -> Self {
        Self { count: places.clone().count(), named: places.take(MAX_NAMED).copied().collect() }
    }

    fn absorb(&mut self, next: Self) {
        self.count += next.count;
        self.named.extend(next.named);
        self.named.truncate(MAX_NAMED);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(epochs: &mut Epochs, epoch: u64, members: [usize; 2]) {
        let shares = members.map(|place| (place, 0.5)).into();
        let committee = Committee { protocol: "pbft".into(), tickets: false, shares };
        epochs.open(Epoch(epoch), Duration::from_secs(epoch), committee);
    }

    #[test]
    fn a_recovery_undoes_its_epoch_and_later_ones_and_the_slashed_leave() {
        let mut epochs = Epochs::default();
        for (epoch, members) in [(1, [0, 1]), (2, [0, 2]), (3, [0, 2])] {
            open(&mut epochs, epoch, members);
        }
        epochs.undo(Epoch(2));
        open(&mut epochs, 4, [2, 3]);
        let seen = epochs.spans().iter().map(|s| (s.undone, &*s.joined.named, &*s.left.named));
        let expected: [(_, &[usize], &[usize]); 4] =
            [(false, &[], &[]), (true, &[2], &[1]), (true, &[], &[]), (false, &[3], &[0])];
        assert_eq!(seen.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn many_epochs_share_spans_and_none_is_lost() {
        let mut epochs = Epochs::default();
        for epoch in 1..=10_000 {
            open(&mut epochs, epoch, [0, epoch as usize]);
            epochs.close(3);
        }
        let spans = epochs.spans();
        assert!((MAX_SPANS / 2..=MAX_SPANS).contains(&spans.len()));
        assert!(spans.windows(2).all(|pair| pair[0].last.next() == pair[1].first));
        assert!(spans.iter().all(|span| span.joined.named.len() <= MAX_NAMED));
        let sum = |of: fn(&Span) -> u64| spans.iter().map(of).sum::<u64>();
        assert_eq!(
            [sum(|s| s.count), sum(|s| s.transactions), sum(|s| s.left.count as u64)],
            [10_000, 30_000, 9_999]
        );
    }
}
