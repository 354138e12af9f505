//! Tests of `Quit`, the context and the parts.

use std::{sync::Arc, time::Duration};

use quit_enhance::parts::{Block, Quorum, Referee, Topic, Votes};
use quit_enhance::testing::{DELTA, batch, setup, sign};
use quit_enhance::*;

const ZERO: Duration = Duration::ZERO;

/// Greets, decides every batch, and echoes numbers up to a limit that each timer raises by one.
struct Echo(u8);

impl Protocol for Echo {
    type Config = ();
    type Message = u8;
    const SPEC: Spec = Spec::new("echo", 1);

    fn liveness_bound(_: &(), _: &Roster, delta: Duration) -> Duration {
        delta
    }

    fn start(_: &(), _: Setup, cx: &mut Context<u8>) -> Self {
        cx.broadcast(0);
        cx.set_timer(Timer(0), DELTA);
        Self(1)
    }

    fn step(&mut self, input: Input<u8>, cx: &mut Context<u8>) {
        match input {
            Input::Batch { batch, .. } => cx.decide(vec![batch]),
            Input::Message { from, message } if message > self.0 => cx.pause(from, message),
            Input::Message { message, .. } => cx.broadcast(message),
            _ => {
                self.0 += 1;
                cx.resume_all();
                cx.set_timer(Timer(0), DELTA);
            }
        }
    }
}

fn echo() -> Quit<Echo> {
    Quit::new(Arc::new(()), setup(PermissionedId(0), &[1; 4]))
}

fn said(messages: &[u8]) -> Vec<Effect<u8>> {
    messages.iter().map(|message| Effect::Send { to: None, message: *message }).collect()
}

#[test]
fn it_is_silent_before_start_and_loses_nothing() {
    let mut id = echo();
    id.deliver(ZERO, PermissionedId(1), 1, 1);
    id.fire(9 * DELTA);
    assert_eq!((id.take_effects(), id.deadline()), (vec![], None));
    id.start(10 * DELTA);
    id.start(10 * DELTA);
    assert_eq!((id.take_effects(), id.deadline()), (said(&[0, 1]), Some(11 * DELTA)));
}

#[test]
fn after_quit_the_log_is_frozen_and_nothing_is_sent() {
    let mut id = echo();
    let genesis = id.log();
    id.start(ZERO);
    id.feed(ZERO, batch(1), true);
    assert_eq!(id.take_effects().last(), Some(&Effect::Decide(vec![batch(1)])));
    let log = id.log();
    assert_ne!(log, genesis);

    id.feed(ZERO, batch(2), true);
    id.quit();
    id.start(ZERO);
    id.feed(ZERO, batch(3), true);
    id.deliver(ZERO, PermissionedId(1), 1, 1);
    id.fire(DELTA);
    assert_eq!((id.take_effects(), id.deadline(), id.log()), (vec![], None, log));
}

#[test]
fn a_paused_sender_waits_in_order_while_others_pass() {
    let mut id = echo();
    id.start(ZERO);
    for (from, message) in [(1, 2), (1, 1), (1, 3), (1, 0), (2, 1)] {
        id.deliver(ZERO, PermissionedId(from), message, 10);
    }
    id.fire(DELTA / 2);
    assert_eq!(id.take_effects(), said(&[0, 1]));
    assert!(id.paused().eq([(PermissionedId(1), 40)]));
    id.fire(DELTA);
    assert_eq!(id.take_effects(), said(&[2, 1]));
    id.fire(2 * DELTA);
    assert_eq!((id.take_effects(), id.paused().count()), (said(&[3, 0]), 0));
}

#[test]
fn an_empty_block_fits_and_is_not_valid() {
    let most = Block::MAX_BATCHES;
    for (batches, verdicts) in
        [(0, (true, false)), (most, (true, true)), (most + 1, (false, false))]
    {
        let block = Block(vec![batch(0); batches]);
        assert_eq!((block.fits(), block.is_valid()), verdicts);
    }
}

#[test]
fn a_quorum_needs_distinct_valid_signers_on_its_topic_and_value() {
    let (topic, value) = (Topic(0, 1, 2), Digest([1; 32]));
    let mut referee = Referee::new(&setup(PermissionedId(0), &[1; 4]));
    let mut votes = Votes::new(topic);
    let vote = |id| sign(PermissionedId(id), &topic.statement(Some(value)));
    for (from, signer) in [(0, 1), (1, 1), (1, 1), (2, 2)] {
        referee.add(&mut votes, PermissionedId(from), Some(value), vote(signer));
    }
    assert_eq!(referee.quorum(&mut votes, value), None);
    referee.add(&mut votes, PermissionedId(0), Some(value), vote(0));
    assert_eq!(referee.quorum(&mut votes, value), None, "the forger stays barred");
    referee.add(&mut votes, PermissionedId(3), Some(value), vote(3));
    let quorum = referee.quorum(&mut votes, value).unwrap();
    assert!(referee.check(&quorum, topic, value));
    assert!(!referee.check(&quorum, Topic(0, 1, 3), value));
    assert!(!referee.check(&quorum, topic, Digest::default()));
    for signers in [&[1, 2][..], &[1, 2, 2], &[1, 2, 4]] {
        let group = signers.iter().map(|id| (PermissionedId(*id), vote(*id))).collect();
        assert!(!referee.check(&Quorum([(Some(value), group)].into()), topic, value));
    }
}

#[test]
fn a_protocol_that_has_not_asked_for_hints_gets_none() {
    let mut id = echo();
    id.start(ZERO);
    assert!(!id.takes_hints() && !id.hint(PermissionedId(1), true));
    assert_eq!(id.deadline(), Some(DELTA));
}
