//! One value of each kind, against its bytes.

use std::time::Duration;

use certify::{
    Certificate, Checkpoint, Collector, Epoch, EpochCommittee, EpochId, Evidence, Fork, Guilt,
    Round, Ruling, Sequence, Succession, Transition, Verdict, Witness,
};
use epoch_compiler::ledger::{Action, Ledger};
use epoch_compiler::wire::{
    self, Activity, Ending, Envelope, Frame, Header, MovedOn, Notice, Standing, Testimony, Trails,
};
use epoch_compiler::{EpochLength, Genesis, Key, Packet, StakeFunction, Table};
use log_core::{Batch, ConsistencyProof, Digest, Tree};
use stake::{Distribution, Mapping, MemberIndex, PermissionedId, Roster, Rules, Stake, map_stake};

use super::pinned;
use crate::rig::*;

/// Values of two members, no two fields of which are alike.
struct Samples {
    genesis: Genesis<Ledger>,
    epoch: EpochCommittee,
    checkpoint: Checkpoint,
    succession: Succession,
    witness: Option<Witness>,
}

impl Samples {
    fn new() -> Self {
        let mut genesis = genesis(&[1000, 7]);
        (genesis.params.eaac, genesis.params.key_erasure) =
            (Some(Duration::from_millis(130)), true);
        let (epoch, log): (_, Tree) =
            (genesis.first_epoch().unwrap(), (0..3).map(digest).collect());
        let succession =
            Succession { members: epoch.members().clone(), protocol: digest(4), state: digest(5) };
        let checkpoint = Checkpoint {
            epoch: Epoch(1),
            sequence: Sequence(300),
            head: log.head(),
            closing: None,
        };
        Self { genesis, epoch, checkpoint, succession, witness: Witness::new(&log, 2) }
    }

    fn closing(&self) -> Checkpoint {
        Checkpoint { closing: Some(self.succession.digest()), ..self.checkpoint }
    }

    fn certificate(&self, round: Round, checkpoint: Checkpoint) -> Certificate {
        let mut collector = Collector::new(round, &self.epoch, checkpoint.sequence);
        collector
            .add(MemberIndex(0), checkpoint.sign(round, &self.epoch, &signing_key(0)))
            .unwrap();
        collector.certify(&checkpoint).unwrap()
    }

    fn fork(&self) -> Fork {
        let certificates = [
            self.certificate(Round::Vote, self.checkpoint),
            self.certificate(Round::Confirm, self.closing()),
        ];
        Fork { certificates, witness: self.witness.clone() }
    }

    fn testimony(&self) -> Testimony {
        Testimony {
            proof: self.fork(),
            timely: true,
            signatures: vec![(MemberIndex(1), signing_key(1).sign(b"link"))],
        }
    }

    fn ruling(&self) -> Ruling {
        let verdict = Verdict {
            epoch: Epoch(1),
            proofs: vec![self.fork()],
            restart: Some(self.succession.clone()),
        };
        let signature = signing_key(1).sign(&Verdict::signed_bytes(&verdict.digest(), &self.epoch));
        Ruling { verdict, signatures: vec![(MemberIndex(1), signature)] }
    }

    fn frames(&self) -> Vec<(&'static str, Frame)> {
        let batch = Batch::of_transactions(9, ["one", "", "three"]).unwrap();
        let vote = self.closing().sign(Round::Vote, &self.epoch, &signing_key(1));
        let certificate = self.certificate(Round::Confirm, self.closing());
        let envelope = Envelope {
            from: PermissionedId(1),
            to: Some(PermissionedId(2)),
            body: [3, 4].into(),
            batches: vec![digest(5)],
        };
        let guilt = Guilt {
            signer: MemberIndex(1),
            votes: [(Round::Vote, vote), (Round::Confirm, vote)],
            witness: self.witness.clone(),
        };
        let moved_on = |ending| {
            Frame::MovedOn(Box::new(MovedOn {
                closing: certificate.clone(),
                succession: self.succession.clone(),
                ending,
            }))
        };
        let segment = epoch_compiler::Segment {
            certificate: certificate.clone(),
            batches: vec![batch.clone()],
        };
        vec![
            ("message", Frame::Message { epoch: Epoch(6), after: 7, number: 800, envelope }),
            ("ack", Frame::Ack(Epoch(6), 800)),
            ("fetch", Frame::Fetch(vec![batch.digest()])),
            ("fetched", Frame::Fetched(batch.clone())),
            ("vote", Frame::Vote(vote)),
            ("batch-finish", Frame::Batch(wire::finish(&self.epoch, &identity(1)))),
            ("batch-guilt", Frame::Batch(wire::evidence(Evidence::Guilt(Box::new(guilt))))),
            ("batch-fork", Frame::Batch(wire::evidence(Evidence::Fork(Box::new(self.fork()))))),
            ("offer", Frame::Offer(vec![digest(1), digest(2)])),
            ("want", Frame::Want(vec![digest(2)])),
            ("wanted", Frame::Wanted(batch)),
            ("probe", Frame::Probe),
            ("request", Frame::Request(Sequence(300))),
            ("follow", Frame::Follow),
            ("unfollow", Frame::Unfollow),
            ("segment", Frame::Segment(segment)),
            ("certified", Frame::Certified(self.certificate(Round::Vote, self.checkpoint))),
            (
                "confirm",
                Frame::Confirm(self.checkpoint.sign(Round::Confirm, &self.epoch, &signing_key(1))),
            ),
            (
                "compare",
                Frame::Compare {
                    agreed: Sequence(200),
                    differs: Sequence(400),
                    certificate: certificate.clone(),
                },
            ),
            ("notice-proof", Frame::Notice(Notice::Proof(Box::new(self.fork())))),
            ("notice-testimony", Frame::Notice(Notice::Testimony(Box::new(self.testimony())))),
            (
                "notice-assent",
                Frame::Notice(Notice::Assent(Epoch(6), MemberIndex(1), digest(7), vote.signature)),
            ),
            ("noted", Frame::Noted(Notice::Proof(Box::new(self.fork())).digest())),
            ("inquire", Frame::Inquire(Epoch(6))),
            ("ruling", Frame::Ruling(Box::new(self.ruling()))),
            ("moved-on-closed", moved_on(Ending::Closed(Box::new(certificate.clone())))),
            ("moved-on-ruled", moved_on(Ending::Ruled(Box::new(self.ruling())))),
            ("pruned", Frame::Pruned(Sequence(300))),
        ]
    }

    fn header(&self) -> Header {
        let header = Header::new(&self.genesis.id().unwrap(), Sequence(300));
        Header { recoveries: 2, tip: [8; 16], ..header }
    }

    fn transaction(&self) -> Vec<u8> {
        let mut with_protocol_key = keys(3);
        with_protocol_key.protocol = vec![5, 6];
        let vote = Action::Vote(Some(Box::new(self.genesis.params.protocol.clone())));
        let actions = [
            transfer(1, 2),
            bond(3, 4),
            unbond(5, 6),
            Action::Register(Box::new(with_protocol_key)),
            Action::Salt(7),
            vote,
        ];
        signed(&self.genesis.id().unwrap(), OWNER, 900, &actions)
    }

    /// What is signed, hashed or derived by all alike, and is in no frame.
    fn statements(&self) -> Vec<(&'static str, Vec<u8>)> {
        let (epoch, closing, verdict) = (&self.epoch, self.closing(), self.ruling().verdict);
        let lengths = [EpochLength::Full, EpochLength::AtLeast(EPOCH), EpochLength::Exactly(DELTA)];
        let mappings =
            ["weighted", "per-unit", "tickets:1/5"].map(|text| text.parse::<Mapping>().unwrap());
        let stakes =
            Distribution::new((1..40u8).map(|id| (id, Stake(1_000_000 / (7 + u128::from(id))))))
                .unwrap();
        let committee =
            |mapping: &str| map_stake(&stakes, &Rules::new(mapping.parse().unwrap())).unwrap();
        let roster = Roster::new(&committee("weighted"), 3);
        let leaders: Vec<_> = (0..100).map(|turn| roster.leader(turn)).collect();
        let key = Key { table: Table::Evidence, number: 300, part: digest(1) };
        vec![
            ("genesis", postcard::to_stdvec(&self.genesis).unwrap()),
            ("epoch-lengths", postcard::to_stdvec(&lengths).unwrap()),
            ("mappings", postcard::to_stdvec(&mappings).unwrap()),
            ("chain-id", epoch.id().0.0.into()),
            ("protocol-digest", self.genesis.params.protocol.digest().0.into()),
            ("signed-vote", self.checkpoint.signed_bytes(Round::Vote, epoch)),
            ("signed-closing", closing.signed_bytes(Round::Vote, epoch)),
            ("signed-testimony", self.testimony().signed_bytes(MemberIndex(1), epoch)),
            ("signed-verdict", Verdict::signed_bytes(&verdict.digest(), epoch)),
            (
                "id-after-closing",
                epoch.next_unverified(&closing, &self.succession).unwrap().id().0.0.into(),
            ),
            ("id-after-recovery", epoch.restart_unverified(&verdict).unwrap().id().0.0.into()),
            ("ledger-transaction", self.transaction()),
            ("tickets", postcard::to_stdvec(&committee("tickets")).unwrap()),
            ("leaders", postcard::to_stdvec(&leaders).unwrap()),
            ("key-of-a-record", key.to_bytes().into()),
        ]
    }
}

fn digest(byte: u8) -> Digest {
    Digest([byte; 32])
}

/// The name and the bytes in each line of a file.
fn lines(file: &str) -> Vec<(String, Vec<u8>)> {
    let text = String::from_utf8(pinned(file)).unwrap();
    let pairs = text.lines().map(|line| line.split_once(' ').unwrap());
    pairs.map(|(name, bytes)| (name.into(), hex::decode(bytes).unwrap())).collect()
}

#[test]
fn each_frame_is_written_and_read_as_in_version_1() {
    let (samples, lines) = (Samples::new(), lines("packets.txt"));
    assert_eq!(samples.frames().len(), lines.len());
    for ((name, frame), (listed, bytes)) in samples.frames().into_iter().zip(lines) {
        assert_eq!(
            (name, hex::encode(samples.header().with([&frame]))),
            (&*listed, hex::encode(&bytes))
        );
        let packet = Packet { from: id(0), to: id(1), bytes };
        let (header, frames) = packet.read().unwrap();
        assert_eq!((header, frames.collect()), (samples.header(), vec![frame]));
    }
}

#[test]
fn the_frames_that_the_first_release_lacks_keep_their_bytes() {
    let samples = Samples::new();
    let marks = vec![(Sequence(300), digest(8))];
    let trails = Trails { epoch: Epoch(6), id: EpochId(digest(7)), marks, replies: 9 };
    let (recovery, path) = (Box::new(Transition::Recovery(samples.ruling())), vec![digest(7)]);
    let ruling = postcard::to_stdvec(&samples.ruling()).unwrap();
    // A digest is its length, 32, and then its bytes.
    let standing = Standing {
        epoch: Epoch(6),
        id: EpochId(digest(7)),
        relaunch: Some(EpochId(digest(8))),
        activity: Activity::Halted,
        taken: 300,
        acknowledged: 9,
    };
    let cases: [(_, &[&[u8]]); 8] = [
        (Frame::Kept(ConsistencyProof { path: path.clone() }), &[&[28, 1, 32], &[7; 32]]),
        (Frame::RequestRange { first: Sequence(300), count: 7 }, &[&[29, 0xac, 2, 7]]),
        (Frame::Declined(Sequence(300)), &[&[30, 0xac, 2]]),
        (Frame::AskStanding, &[&[26]]),
        (
            Frame::Standing(standing),
            &[&[27, 6, 32], &[7; 32], &[1, 32], &[8; 32], &[2, 0xac, 2, 9]],
        ),
        (Frame::Trails(trails), &[&[23, 6, 32], &[7; 32], &[1, 0xac, 2, 32], &[8; 32], &[9]]),
        (Frame::AskTransition { epoch: Epoch(6), len: 300 }, &[&[24, 6, 0xac, 2]]),
        (
            Frame::Transition(recovery, ConsistencyProof { path }),
            &[&[25, 1], &ruling, &[1, 32], &[7; 32]],
        ),
    ];
    for (frame, parts) in cases {
        let bytes = [samples.header().with([]), parts.concat()].concat();
        assert_eq!(samples.header().with([&frame]), bytes);
        let packet = Packet { from: id(0), to: id(1), bytes };
        assert_eq!(packet.read().unwrap().1.collect::<Vec<_>>(), [frame]);
    }
}

#[test]
fn what_is_signed_hashed_or_derived_is_as_in_version_1() {
    let (samples, lines) = (Samples::new(), lines("statements.txt"));
    assert_eq!(samples.statements().len(), lines.len());
    for ((name, made), (listed, bytes)) in samples.statements().into_iter().zip(lines) {
        assert_eq!((name, hex::encode(made)), (&*listed, hex::encode(bytes)));
    }
    assert_eq!(Ledger::check(&samples.genesis.id().unwrap(), &samples.transaction()), Ok(()));
}
