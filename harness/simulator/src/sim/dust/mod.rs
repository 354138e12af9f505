//! The dust: many faulty members with the least stake, which try to exhaust the correct.
//!
//! They run no validator. In each epoch they send in *waves*, and in a wave each sends one volley of [`tricks`] to each
//! correct process. A volley is built when it arrives, from buffers that all share, so the attack takes little memory.
//! What they do during a recovery is a script of the `fork` attack.

mod forgeries;
mod junk;
mod messages;
mod supply;
mod tricks;

use std::{collections::BTreeMap, ops::Range, time::Duration};

use certify::{Epoch, Sequence};
use epoch_compiler::wire::{Frame, Header};
use epoch_compiler::{Output, Packet};
use protocol_kit::internal::random::{self, Rng};
use rand::{RngExt, seq::IndexedRandom};

use super::{Due, Run, attacks::frames};
use crate::{Claim, world::World};
use junk::Junk;
use messages::Bodies;
use supply::Supply;
use tricks::{Target, Trick, Volley};

/// With dust, a run fails once a correct process has more than this in its queues.
const MAX_BUFFERED: usize = 256 << 20;
/// The volleys of this many members arrive together. The groups of a wave are spread over one Δ.
const GROUP: usize = 16;
/// This many full batches fit in a packet.
const MAX_BATCHES_PER_PACKET: usize = 8;
/// After a volley or a fetch, a member reads what it is sent for this many Δ. A fetch is repeated sooner than that.
const LISTENING: u32 = 20;
/// Outside those times it reads at most one packet in this many Δ, to acknowledge it.
const DOZING: u32 = 8;
/// One member in this many leaves correct processes without acknowledgements. The others acknowledge late, which saves
/// most of the time that a long run would spend on repeats.
const NEVER_ACKNOWLEDGES: usize = 5;

/// The volleys of one group of members.
pub(super) struct Wave {
    epoch: Epoch,
    /// Places in `World::actors`.
    members: Range<usize>,
    /// In the first wave of an epoch, the node at which half of the members aim their largest volley. Each of the
    /// others picks its own.
    victim: Option<usize>,
    /// How long after this wave the group sends its next.
    pause: Option<Duration>,
}

pub(super) struct Dust {
    rng: Rng,
    junk: Junk,
    bodies: Bodies,
    /// The latest epoch that a correct process has entered.
    epoch: Epoch,
    /// By node.
    targets: BTreeMap<usize, Target>,
    /// By member and node. They begin anew in each epoch.
    links: BTreeMap<(usize, usize), Link>,
}

/// What one member remembers of one correct process.
#[derive(Default)]
struct Link {
    /// The last of the member's messages that the process has acknowledged.
    taken: u64,
    /// The last of the process's messages that the member has acknowledged.
    acknowledged: u64,
    listens_until: Duration,
    dozes_until: Duration,
    supply: Supply,
}

impl Dust {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: random::rng(seed, "dust", 0),
            junk: Junk::new(),
            bodies: Bodies::default(),
            epoch: Epoch(0),
            targets: BTreeMap::new(),
            links: BTreeMap::new(),
        }
    }

    /// Reads a packet that `node` has sent to `member`, if that member is listening or is due to acknowledge. Returns the
    /// frames of its answer.
    fn hear(
        &mut self,
        (member, node): (usize, usize),
        packet: &Packet,
        (now, delta): (Duration, Duration),
        is_correct: bool,
    ) -> Vec<Frame> {
        let link = self.links.entry((member, node)).or_default();
        let is_willing = !is_correct || !member.is_multiple_of(NEVER_ACKNOWLEDGES);
        let acknowledges = is_willing && now >= link.dozes_until.max(link.listens_until);
        if acknowledges {
            link.dozes_until = now + delta * DOZING;
        } else if now >= link.listens_until {
            return Vec::new();
        }
        let (mut answer, mut ack) = (Vec::new(), None);
        for frame in frames(packet) {
            match frame {
                Frame::Ack(epoch, number) if epoch == self.epoch => link.taken = number,
                // It claims to have every message, also those that it has not been sent.
                Frame::Message { epoch, .. } if acknowledges => {
                    ack = Some(Frame::Ack(epoch, u64::MAX))
                }
                Frame::Notice(notice) if acknowledges => answer.push(Frame::Noted(notice.digest())),
                Frame::Fetch(digests) if is_correct => {
                    link.listens_until = now + delta * LISTENING;
                    let supplied = link.supply.choose(&digests).iter();
                    answer
                        .extend(supplied.filter_map(|it| self.junk.named(it)).map(Frame::Fetched));
                }
                _ => {}
            }
        }
        answer.extend(ack);
        answer
    }
}

/// The header that `member` puts on its packets to a process whose own header is `theirs`. A quarter of the members
/// claim to have no log, and a quarter to be far ahead.
fn header(member: usize, theirs: Header) -> Header {
    match member % 4 {
        0 => Header { sequence: Sequence(0), ..theirs },
        1 => Header { sequence: Sequence(1 << 60), ..theirs },
        _ => theirs,
    }
}

fn packet(world: &World, (member, to): (usize, usize), theirs: Header, frames: &[Frame]) -> Packet {
    let [from, to] = [member, to].map(|place| world.actors[place].identity.id);
    Packet { from, to, bytes: header(member, theirs).with(frames) }
}

impl Run<'_> {
    /// Takes the packets for the dust out of a node's output. Few of them are ever decoded, which keeps a run quick.
    pub(super) fn divert_to_dust(&mut self, node: usize, output: &mut Output) {
        let (world, is_correct) = (self.world, !self.is_faulty(node));
        let Some(dust) = &mut self.dust else { return };
        let header = output.packets.last().and_then(Packet::read).map(|(header, _)| header);
        if let Some(header) = header.filter(|_| is_correct) {
            let target = dust.targets.entry(node).or_insert_with(|| Target::new(header));
            target.observe(header, output);
        }
        let mut answers = Vec::new();
        output.packets.retain(|packet| {
            let place = world.places.get(&packet.to).filter(|place| world.dust.contains(place));
            let Some(&member) = place else { return true };
            self.uplinks.send(node, packet.bytes.len(), self.now);
            self.audit.traffic.packets += u64::from(is_correct);
            let answer = dust.hear((member, node), packet, (self.now, world.delta()), is_correct);
            answers.extend(answer.chunks(MAX_BATCHES_PER_PACKET).map(|it| (member, it.to_vec())));
            false
        });
        // Answers arrive at whole multiples of Δ, so that one step takes many.
        let past = Duration::from_nanos((self.now.as_nanos() % world.delta().as_nanos()) as u64);
        for (member, frames) in answers {
            let Some(header) = header else { break };
            let answer = packet(world, (member, self.nodes[node].actor), header, &frames);
            self.inject_at(node, self.now - past + world.delta(), answer);
        }
    }

    /// Called as each epoch opens. One wave comes at once, and is followed by others after ever longer pauses. One more
    /// comes as the epoch of this `length` ends.
    pub(super) fn plan_waves(&mut self, epoch: Epoch, length: Duration) {
        let members: Vec<_> = self.correct_members().collect();
        let Some(dust) = &mut self.dust else { return };
        dust.epoch = epoch;
        dust.links.clear();
        let victim = members.choose(&mut dust.rng).copied();
        let (all, delta) = (self.world.dust.clone(), self.world.delta());
        for first in all.clone().step_by(GROUP) {
            let members = first..all.end.min(first + GROUP);
            let start = self.now + delta * (first - all.start) as u32 / all.len() as u32;
            let last = Wave { epoch, members: members.clone(), victim: None, pause: None };
            self.agenda.add(start.saturating_add(length), Due::Dust(last));
            let first = Wave { epoch, members, victim, pause: Some(delta * 8) };
            self.agenda.add(start + delta * 2, Due::Dust(first));
        }
    }

    /// The nodes of the correct members of the main log's epoch.
    fn correct_members(&self) -> impl Iterator<Item = usize> {
        let committee = self.observer.consistency.log().epoch().committee();
        (0..self.nodes.len()).filter(move |node| {
            let actor = &self.world.actors[self.nodes[*node].actor];
            !actor.faulty && committee.member(&actor.identity.id).is_some()
        })
    }

    pub(super) fn send_wave(&mut self, wave: Wave) {
        let members: Vec<_> = self.correct_members().collect();
        for member in wave.members.clone() {
            let Some(dust) = self.dust.as_mut().filter(|it| it.epoch == wave.epoch) else { return };
            let own_pick = members.choose(&mut dust.rng).copied();
            let aim = wave.victim.and(if dust.rng.random() { wave.victim } else { own_pick });
            for node in 0..self.nodes.len() {
                self.send_volley(member, node, aim == Some(node));
            }
        }
        if let Some(pause) = wave.pause {
            let next = Wave { victim: None, pause: Some(pause.saturating_mul(4)), ..wave };
            self.agenda.add(self.now.saturating_add(pause), Due::Dust(next));
        }
    }

    fn send_volley(&mut self, member: usize, node: usize, is_largest: bool) {
        let Some(Dust { rng, junk, bodies, epoch, targets, links }) = &mut self.dust else {
            return;
        };
        let Some((target, validator)) =
            targets.get(&node).zip(self.nodes[node].validator.as_deref())
        else {
            return;
        };
        let link = links.entry((member, node)).or_default();
        link.listens_until = self.now + self.world.delta() * LISTENING;
        let tricks = if is_largest {
            Trick::largest(member + epoch.0 as usize)
        } else {
            vec![Trick::any(rng)]
        };
        let identity = &self.world.actors[member].identity;
        let mut volley = Volley { identity, validator, target, link, junk, bodies, rng };
        let ends = (member, self.nodes[node].actor);
        let packets: Vec<_> = (tricks.into_iter())
            .map(|(trick, size)| {
                packet(self.world, ends, target.header, &volley.frames(trick, size))
            })
            .collect();
        packets.into_iter().for_each(|packet| self.inject(self.now, packet));
    }

    /// Called after each step of a correct `node`. Fails the run if that step has raised the peak too high.
    pub(super) fn check_buffered(&mut self, node: usize) {
        if self.dust.is_some() && self.peak_buffered > MAX_BUFFERED {
            let name = &self.world.actors[self.nodes[node].actor].name;
            let mebibytes = self.peak_buffered >> 20;
            self.observer
                .fail(Claim::BoundedMemory.failed(format!("{name} buffers {mebibytes} MiB")));
        }
    }
}
