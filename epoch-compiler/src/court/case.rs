//! One forked epoch, as one process deals with it. Every change is a record on disk, and a restart applies
//! the records again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use certify::{EpochCommittee, Fork, Ruling, Signature, Signed, ValidatorId, Verdict};
use log_core::Digest;
use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use super::broadcast::Broadcasts;
use super::notice::{Notice, Testimony};
use crate::net::{peers::Peers, wire::Frame};
use crate::{Error, Identity, Key, Table, io::Io, storage::Disk, timing::Retry};

/// When a process first held a proof, and what follows from that.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Opening {
    pub proof: Box<Fork>,
    pub at: Duration,
    pub timely: bool,
    pub halts: bool,
    pub testifies: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Record {
    Opened(Opening),
    Testified(Box<Testimony>),
    Assented(MemberIndex, Digest, Signature),
    Judged(Box<Verdict>),
    Dismissed,
}

pub(super) struct Case {
    pub epoch: EpochCommittee,
    pub opening: Opening,
    pub dismissed: bool,
    /// This process's members of that epoch, if it takes part.
    seats: Vec<(MemberIndex, Identity)>,
    broadcasts: Broadcasts,
    verdict: Option<Verdict>,
    assents: BTreeMap<MemberIndex, (Digest, Signature)>,
    records: u64,
    /// What this process has to tell, with who has acknowledged each.
    notices: BTreeMap<Digest, (Notice, BTreeSet<ValidatorId>)>,
    untold: Vec<Digest>,
    retry: Retry,
}

impl Case {
    /// A case whose opening is on disk.
    pub fn new(
        epoch: EpochCommittee,
        opening: Opening,
        mut seats: Vec<(MemberIndex, Identity)>,
        delta_prime: Duration,
    ) -> Self {
        seats.retain(|_| opening.testifies);
        let mut case = Self {
            broadcasts: Broadcasts::new(&epoch, opening.at, delta_prime),
            epoch,
            opening,
            dismissed: false,
            seats,
            verdict: None,
            assents: BTreeMap::new(),
            records: 1,
            notices: BTreeMap::new(),
            untold: Vec::new(),
            retry: Retry::AT_ONCE,
        };
        case.tell(Notice::Proof(case.opening.proof.clone()));
        for seat in case.seats.clone() {
            let own = Testimony {
                proof: (*case.opening.proof).clone(),
                timely: case.opening.timely,
                signatures: Vec::new(),
            };
            let own = case.countersign(own, &seat);
            case.broadcasts.take(own.clone());
            case.tell(Notice::Testimony(Box::new(own)));
        }
        case
    }

    pub fn key(epoch: certify::Epoch, record: u64) -> Key {
        Key::at(Table::Cases, epoch.0, record.into())
    }

    pub fn halts(&self) -> bool {
        self.opening.halts && !self.dismissed
    }

    /// Applies the records after the opening.
    pub fn replay(&mut self, disk: &Disk) -> Result<(), Error> {
        while let Some(record) =
            disk.store().read(Self::key(self.epoch.number(), self.records))?.intact()
        {
            self.apply(record);
        }
        Ok(())
    }

    pub fn record(&mut self, record: Record, disk: &mut Disk) -> Result<(), Error> {
        disk.write(Self::key(self.epoch.number(), self.records), &record)?;
        self.apply(record);
        Ok(())
    }

    fn apply(&mut self, record: Record) {
        self.records += 1;
        match record {
            Record::Opened(_) => {}
            Record::Testified(testimony) => {
                if self.broadcasts.take((*testimony).clone())
                    && let Some(seat) = self.seats.first()
                {
                    self.tell(Notice::Testimony(Box::new(self.countersign(*testimony, seat))));
                }
            }
            Record::Assented(member, digest, signature) => {
                _ = self.assents.insert(member, (digest, signature))
            }
            Record::Judged(verdict) => {
                let digest = self.verdict.insert(*verdict).digest();
                for (member, identity) in self.seats.clone() {
                    let signature =
                        identity.signing_key.sign(&Verdict::signed_bytes(&digest, &self.epoch));
                    self.assents.insert(member, (digest, signature));
                    self.tell(Notice::Assent(self.epoch.number(), member, digest, signature));
                }
            }
            Record::Dismissed => self.dismissed = true,
        }
    }

    fn countersign(
        &self,
        mut testimony: Testimony,
        (member, identity): &(MemberIndex, Identity),
    ) -> Testimony {
        let message = testimony.signed_bytes(testimony.member().unwrap_or(*member), &self.epoch);
        testimony.signatures.push((*member, identity.signing_key.sign(&message)));
        testimony
    }

    /// Takes in a notice. Returns false if it was checked and found forged.
    pub fn hear(&mut self, notice: Notice, io: &mut Io) -> Result<bool, Error> {
        let (genuine, record) = match notice {
            _ if self.seats.is_empty() => return Ok(true),
            Notice::Testimony(testimony)
                if self.verdict.is_none() && self.broadcasts.wants(&testimony, io.clock.now) =>
            {
                (testimony.is_genuine(&self.epoch), Record::Testified(testimony))
            }
            Notice::Assent(_, signer, digest, signature) if !self.assents.contains_key(&signer) => {
                let claim = Signed {
                    signer,
                    message: &Verdict::signed_bytes(&digest, &self.epoch),
                    signature: &signature,
                };
                (self.epoch.verify(&[claim]), Record::Assented(signer, digest, signature))
            }
            _ => return Ok(true),
        };
        if genuine { self.record(record, &mut io.disk).map(|()| true) } else { Ok(false) }
    }

    /// When the broadcasts end, if this process has a verdict yet to give.
    pub fn judgement_due(&self) -> Option<Duration> {
        (!self.seats.is_empty() && self.verdict.is_none() && !self.dismissed)
            .then(|| self.broadcasts.end())
    }

    /// The verdict without its restart, and whether it should have one.
    pub fn judge(&self) -> (Verdict, bool) {
        self.broadcasts.judge(&self.epoch)
    }

    /// This process's verdict, once a majority has assented to it.
    pub fn ruling(&self) -> Option<Ruling> {
        let verdict = self.verdict.as_ref().filter(|_| !self.dismissed)?;
        let digest = verdict.digest();
        let assents = self.assents.iter().filter(|(_, (signed, _))| *signed == digest);
        let signatures: Vec<_> =
            assents.map(|(member, (_, signature))| (*member, *signature)).collect();
        let certified =
            verdict.is_majority(signatures.iter().map(|(member, _)| *member), &self.epoch);
        certified.then(|| Ruling { verdict: verdict.clone(), signatures })
    }

    fn tell(&mut self, notice: Notice) {
        self.untold.push(notice.digest());
        self.notices.insert(notice.digest(), (notice, BTreeSet::new()));
    }

    pub fn acknowledge(&mut self, digest: Digest, from: ValidatorId) {
        self.notices.entry(digest).and_modify(|(_, acknowledged)| _ = acknowledged.insert(from));
    }

    /// Sends the new notices: the proof to every peer, and the rest to the members of that epoch.
    pub fn flush(&mut self, peers: &Peers, io: &mut Io) {
        for (notice, acknowledged) in
            self.untold.drain(..).filter_map(|digest| self.notices.get(&digest))
        {
            let members = self.epoch.committee().members().map(|(_, id, _)| *id);
            let guests = peers.ids().filter(|_| matches!(notice, Notice::Proof(_)));
            let audience: BTreeSet<_> =
                members.chain(guests).filter(|id| peers.admits(peers.link(*id))).collect();
            let frame = Frame::Notice(notice.clone());
            io.post.broadcast(audience.difference(acknowledged).map(|id| peers.link(*id)), &frame);
        }
    }

    /// Repeats what is not acknowledged, and while halted asks everyone how the case has ended.
    pub fn tick(&mut self, peers: &Peers, io: &mut Io) {
        if io.retry(&mut self.retry) {
            self.untold = self.notices.keys().copied().collect();
            self.notices
                .values_mut()
                .for_each(|(_, acknowledged)| acknowledged.retain(|id| peers.knows(id)));
            if self.halts() && self.epoch.final_round() == certify::Round::Confirm {
                io.post.broadcast(peers.to_all(), &Frame::Inquire(self.epoch.number()));
            }
        }
    }
}
