//! Seeds: what the members really sent at each moment, and what only a faulty peer or a fork brings about.

use std::collections::BTreeMap;

use certify::{
    Checkpoint, Epoch, EpochId, Evidence, Fork, Guilt, MemberKeys, Round, Ruling, Sequence,
    Verdict, Vote,
};
use epoch_compiler::ledger::{Action, Transaction};
use epoch_compiler::wire::{
    self, Activity, Ending, Frame, MovedOn, Notice, Standing, Testimony, Trails,
};
use epoch_compiler::{Identity, Packet};
use inner_pbft::{Pbft, message as pbft};
use inner_tendermint::message as tendermint;
use log_core::{Batch, Digest, Head};
use quit_enhance::parts::{Block, Quorum};
use quit_enhance::{PermissionedId, Protocol};
use stake::{MemberIndex, Stake};

use super::{Inner, Move, Plot, play};
use crate::chain::cast::{self, FAULTY, GUEST, MEMBERS};
use crate::chain::{Rehearsal, Scene};
use crate::corpus::script;
use crate::forger::{BLANK, blank_certificate};

/// The invented moves are tried at every so many moments.
const STRIDE: usize = 23;
const MEMBER: u8 = FAULTY as u8;
const OTHER: Digest = Digest([0x55; 32]);

/// The first corpus.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for scene in Scene::all() {
        let mut add = |coalition, moves: &[Move]| {
            seeds.push(script(&Plot { scene, coalition }, moves));
        };
        let recorded = |only: Option<usize>| {
            let packets = scene.step().packets.iter();
            let packets = packets.filter(|it| only.is_none_or(|who| it.from == cast::id(who)));
            packets.flat_map(|packet| moves_of(scene.rehearsal(), packet)).collect::<Vec<_>>()
        };
        for (coalition, moves) in [(false, recorded(Some(FAULTY))), (true, recorded(None))] {
            if moves.iter().any(|it| !matches!(it, Move::Signed(_, Frame::Probe | Frame::Ack(..))))
            {
                add(coalition, &[moves, vec![Move::Resume(3), Move::Restart]].concat());
            }
        }
        if scene.moment() % STRIDE == 2 {
            for frames in requests(scene) {
                for from in [MEMBER, GUEST as u8] {
                    let moves = frames.iter().map(|frame| Move::Signed(from, frame.clone()));
                    add(false, &moves.chain([Move::Resume(4)]).collect::<Vec<_>>());
                }
            }
            add(false, &mischief(scene));
            fork_moves(scene).iter().chain(&decisions(scene)).for_each(|moves| add(true, moves));
        }
    }
    check_depth();
    seeds
}

/// The seeds stop being worth much if the adversary's signatures or streams stop being accepted.
fn check_depth() {
    for scene in Scene::all().filter(|scene| scene.moment() == 2) {
        let after = |moves: &[Move]| play(scene, true, moves.to_vec()).ok().expect("it goes on");
        assert!(after(&decisions(scene)[0]).validator.head().len > 0, "nothing is decided");
        let forked = after(&fork_moves(scene)[0]);
        match scene.rehearsal().genesis.params.eaac {
            Some(_) => assert_eq!(forked.header().recoveries, 1, "there is no recovery"),
            None => assert!(forked.validator.is_halted(), "there is no fork"),
        }
    }
}

fn moves_of(rehearsal: &Rehearsal, packet: &Packet) -> Vec<Move> {
    let from = cast::who(&packet.from).expect("a member sent it") as u8;
    let to_move = |frame| match &frame {
        Frame::Message { envelope, .. } => {
            let mut message = match runs_pbft(rehearsal) {
                true => postcard::from_bytes(&envelope.body).map(Inner::Pbft),
                false => postcard::from_bytes(&envelope.body).map(Inner::Tendermint),
            }
            .expect("a correct member's message decodes");
            let mut batches = envelope.batches.iter().map(|digest| batch(rehearsal, digest));
            message.visit(&mut |hole| *hole = batches.next().flatten().unwrap_or_default());
            Move::Inner(from, message)
        }
        _ => Move::Signed(from, frame),
    };
    packet.read().into_iter().flat_map(|(_, frames)| frames).map(to_move).collect()
}

fn runs_pbft(rehearsal: &Rehearsal) -> bool {
    rehearsal.genesis.params.protocol.name() == Pbft::SPEC.name
}

fn batch(rehearsal: &Rehearsal, digest: &Digest) -> Option<Batch> {
    let mut batches = rehearsal.log.iter().flat_map(|finalized| &finalized.segment.batches);
    batches.find(|batch| batch.digest() == *digest).cloned()
}

/// Two checkpoints that could come next, of which a correct member signs at most one.
fn rivals(scene: Scene) -> [Checkpoint; 2] {
    let (epoch, sequence) = (scene.step().epoch, scene.step().sequence.next());
    [OTHER, Digest([0x66; 32])].map(|root| Checkpoint {
        epoch,
        sequence,
        head: Head { len: 20, root },
        closing: None,
    })
}

fn guilt(scene: Scene) -> Batch {
    let votes =
        rivals(scene).map(|checkpoint| (Round::Vote, Vote { checkpoint, signature: BLANK }));
    let guilt = Guilt { signer: MemberIndex(FAULTY as u32), votes, witness: None };
    wire::evidence(Evidence::Guilt(Box::new(guilt)))
}

/// Frames that need no more than one member's key, in groups that belong together.
fn requests(scene: Scene) -> Vec<Vec<Frame>> {
    let (rehearsal, step) = (scene.rehearsal(), scene.step());
    let near = (step.sequence.0..step.sequence.0 + 3).map(Sequence);
    let near: Vec<_> = near.filter_map(|it| Some(&rehearsal.finalized(it)?.segment)).collect();
    let digests: Vec<_> = near.iter().flat_map(|it| &it.batches).map(Batch::digest).collect();
    let data = Batch::of_transactions(0, ["one", "two"]).expect("it is small");
    let votes = rivals(scene).map(|checkpoint| Vote { checkpoint, signature: BLANK });
    let mut groups = vec![
        vec![Frame::Follow, Frame::Request(Sequence(1)), Frame::Inquire(Epoch(1)), Frame::Probe],
        vec![Frame::RequestRange { first: Sequence(1), count: 3 }, Frame::Declined(Sequence(0))],
        vec![Frame::Pruned(Sequence(9)), Frame::Ack(step.epoch, 1), Frame::Unfollow],
        [Frame::Offer, Frame::Want, Frame::Fetch].map(|frame| frame(digests.clone())).into(),
        vec![Frame::Batch(data.clone()), Frame::Wanted(data), Frame::Batch(guilt(scene))],
        vec![Frame::Vote(votes[0]), Frame::Vote(votes[1]), Frame::Confirm(votes[1])],
        near.iter().map(|segment| Frame::Segment((*segment).clone())).collect(),
    ];
    groups.extend(near.first().map(|segment| {
        let (agreed, differs, certificate) = (Sequence(0), Sequence(9), &segment.certificate);
        let compare = Frame::Compare { agreed, differs, certificate: certificate.clone() };
        vec![Frame::Certified(certificate.clone()), compare]
    }));
    let marks = vec![(Sequence(1), OTHER), (step.sequence, OTHER)];
    let trails = Trails { epoch: step.epoch, id: EpochId(OTHER), marks, replies: u8::MAX };
    groups.push(vec![Frame::Trails(trails), Frame::AskTransition { epoch: Epoch(1), len: 1 }]);
    let (epoch, id) = (step.epoch, rehearsal.epochs[&step.epoch].id());
    let standings = [Activity::Validating, Activity::Following, Activity::Halted].map(|activity| {
        let relaunch = (activity == Activity::Halted).then_some(EpochId(OTHER));
        Frame::Standing(Standing { epoch, id, relaunch, activity, taken: 99, acknowledged: 99 })
    });
    groups.push([Frame::AskStanding].into_iter().chain(standings).collect());
    groups
}

/// One of each move that the other seeds lack.
fn mischief(scene: Scene) -> Vec<Move> {
    let envelope = wire::Envelope {
        from: PermissionedId(FAULTY as u32),
        to: Some(PermissionedId(0)),
        body: [1, 1].into(),
        batches: vec![OTHER],
    };
    let message = Frame::Message { epoch: scene.step().epoch, after: 1, number: 2, envelope };
    let chain = scene.rehearsal().genesis.id().expect("the genesis encodes");
    vec![
        Move::Claim(MEMBER, scene.step().sequence.plus(2), 0, 1),
        Move::Verbatim(MEMBER, message),
        Move::Bytes(GUEST as u8, vec![9]),
        Move::Packet(
            GUEST as u8 + 1,
            wire::Header::new(&chain, Sequence(1)).with([&Frame::Follow]),
        ),
        Move::Submit(b"data".into()),
        Move::Wait(9),
    ]
}

/// Ways for a coalition to show a fork. The first names all of it, and the others leave one member out.
pub(crate) fn fork_moves(scene: Scene) -> Vec<Vec<Move>> {
    let (rehearsal, epoch) = (scene.rehearsal(), scene.step().epoch);
    let [a, b] = rivals(scene).map(|it| blank_certificate(&it, Round::Vote, &[0b1110]));
    let notice = |notice| Move::Signed(MEMBER, Frame::Notice(notice));
    let proof = |fork: &Fork| notice(Notice::Proof(Box::new(fork.clone())));
    let whole = Fork::new(a.clone(), b.clone());
    let mut plots = vec![
        vec![proof(&whole), Move::Wait(40), Move::Restart],
        [a, b].map(|it| Move::Signed(MEMBER, Frame::Certified(it))).into(),
    ];
    let Some(last) = rehearsal.finalized(scene.step().sequence) else { return plots };
    let ours = &last.segment.certificate;
    let rival = Checkpoint { head: rivals(scene)[0].head, ..*ours.checkpoint() };
    let fork = Fork::new(ours.clone(), blank_certificate(&rival, ours.round(), &[0b1110]));
    let signatures = |members: &[u32]| members.iter().map(|it| (MemberIndex(*it), BLANK)).collect();
    let testimony =
        Testimony { proof: fork.clone(), timely: true, signatures: signatures(&[3, 1]) };
    let verdict = Verdict { epoch: fork.epoch(), proofs: vec![fork.clone()], restart: None };
    let assent = Notice::Assent(epoch, MemberIndex(3), verdict.digest(), BLANK);
    let ruling = Box::new(Ruling { verdict, signatures: signatures(&[1, 2, 3]) });
    plots.extend([
        vec![notice(Notice::Testimony(Box::new(testimony))), notice(assent), Move::Wait(30)],
        vec![Move::Signed(MEMBER, Frame::Ruling(ruling)), Move::Resume(4), Move::Restart],
        vec![Move::Signed(MEMBER, Frame::Certified(fork.certificates[1].clone())), Move::Wait(5)],
    ]);
    let mut closings = rehearsal.log.iter().filter_map(|it| Some((it, it.succession.clone()?)));
    if let Some(((first, succession), (second, _))) = closings.next().zip(closings.next()) {
        let ending = Ending::Closed(Box::new(second.segment.certificate.clone()));
        let moved = MovedOn { closing: first.segment.certificate.clone(), succession, ending };
        plots.push(vec![proof(&fork), Move::Signed(MEMBER, Frame::MovedOn(Box::new(moved)))]);
    }
    plots
}

/// Ways for a coalition to steer the protocol. In the first it decides and certifies a block of its own, which
/// changes stakes, slashes a member and closes the epoch.
fn decisions(scene: Scene) -> Vec<Vec<Move>> {
    let (rehearsal, step) = (scene.rehearsal(), scene.step());
    let (epoch, amount) = (&rehearsal.epochs[&step.epoch], Stake(2));
    let actions = vec![
        Action::Register(Box::new(MemberKeys::new(cast::key(GUEST).public()))),
        Action::Bond { validator: cast::id(GUEST), amount },
        Action::Unbond { validator: cast::id(2), amount },
        Action::Vote(cast::protocols().into_iter().next().map(Box::new)),
    ];
    let chain = rehearsal.genesis.id().expect("the genesis encodes");
    let nonce = u64::from(step.sequence > Sequence(0));
    let transaction = Transaction { nonce, actions }.sign(&chain, cast::key(GUEST));
    let anchor = rehearsal.finalized(step.sequence);
    let anchor = anchor.map_or(0, |last| last.segment.certificate.checkpoint().head.len);
    let finish = |who| wire::finish(epoch, &Identity::new(cast::id(who), cast::key(who).clone()));
    let batches =
        [Batch::of_transactions(anchor, [transaction]).expect("it is small"), guilt(scene)];
    let block = Block(batches.into_iter().chain((1..MEMBERS).map(finish)).collect());

    let decided = rehearsal.log.iter().map(|it| it.segment.certificate.checkpoint());
    let decided = decided.filter(|it| it.epoch == step.epoch && it.sequence <= step.sequence);
    let (next, blank) = (decided.count() as u64 + 1, quit_enhance::Signature(BLANK.0));
    let votes = (1..MEMBERS as u32).map(|id| (PermissionedId(id), blank)).collect();
    let quorum = Quorum(BTreeMap::from([(None, votes)]));
    let small = Block(block.0[..1].to_vec());
    let messages = if runs_pbft(rehearsal) {
        use pbft::{Certified, History, Message, NewView, Place, Stable, ViewChange};
        let place = Place { view: 0, sequence: next };
        let prepared = vec![Certified { place, block: small, quorum: quorum.clone() }];
        let history = History { stable: Stable::default(), prepared };
        let summary = |id| (PermissionedId(id), history.summary(), blank);
        let summaries = (1..MEMBERS as u32).map(summary).collect();
        [
            Message::Decision(Certified { place, block, quorum: quorum.clone() }),
            Message::Stable(Stable { sequence: 16, log: OTHER, quorum }),
            Message::Checkpoint(16, OTHER, blank),
            Message::NewView(Box::new(NewView { view: 2, summaries, history: history.clone() })),
            Message::ViewChange(Box::new(ViewChange { view: 2, history, signature: blank })),
            Message::Leave(2),
        ]
        .map(Inner::Pbft)
    } else {
        use tendermint::{Body, Certified, Message, Phase};
        let round = |body| Message::Round { height: next, round: 2, body };
        let valid = Certified { round: 1, block: small.clone(), quorum: quorum.clone() };
        [
            Message::Decision { height: next, proof: Certified { block, ..valid.clone() } },
            round(Body::Repropose(valid)),
            round(Body::Lock(small.clone(), quorum.clone())),
            round(Body::Ending(quorum)),
            round(Body::Propose(small)),
            round(Body::Vote(Phase::Prevote, None, blank)),
        ]
        .map(Inner::Tendermint)
    };
    let [decision, others @ ..] = messages;
    let from_all = |message: Inner| {
        let moves = (1..MEMBERS as u8).map(|from| Move::Inner(from, message.clone()));
        moves.chain([Move::Wait(20), Move::Restart]).collect()
    };
    let first = vec![Move::Inner(MEMBER, decision), Move::Second, Move::Wait(2), Move::Restart];
    [first].into_iter().chain(others.map(from_all)).collect()
}
