//! Checking an exported run from its files alone.

use std::collections::BTreeSet;
use std::fmt::{self, Display};
use std::io::{BufRead, BufReader};
use std::{fs::File, path::Path};

use certify::{CertifiedLog, Epoch, Evidence, ExtendError, RulingOutcome, ValidatorId};
use epoch_compiler::{ChainRules, Genesis, ledger::Ledger};
use log_core::{Digest, Head, leaf_hash};
use serde::{Serialize, de::DeserializeOwned};

use crate::InputError;
use crate::export::{CERTIFICATES, EVIDENCE, EvidenceFile, GENESIS, LOG, Line, VERSION};
use crate::versioned::Versioned;

/// What an exported run proves. It serializes as `--json` prints it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
#[must_use = "files that do not check out are not an error; look at `ok`"]
pub struct Verification {
    /// Whether everything checks out.
    pub ok: bool,
    /// If not, the first place that does not, and why.
    pub failures: Vec<String>,
    /// The certified log, as far as it checks out.
    pub head: Head,
    /// The epochs that closed in it.
    pub epochs: u64,
    /// The recoveries that it went through.
    pub recoveries: u64,
    /// Who is proven guilty.
    pub guilty: BTreeSet<Offender>,
}

/// A validator that signed conflicting checkpoints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Offender {
    /// The epoch in which it did.
    pub epoch: Epoch,
    /// Its id.
    pub id: ValidatorId,
}

/// Checks the log, the certificates and the evidence that `--out` wrote to `folder`, trusting only the
/// genesis. It is an error if there is no genesis there; anything else amiss is a failure.
pub fn verify(folder: &Path) -> Result<Verification, InputError> {
    File::open(folder.join(GENESIS))
        .map_err(|cause| InputError::file(folder.join(GENESIS), cause))?;
    let (failures, guilty) = Default::default();
    let mut found =
        Verification { ok: false, failures, head: Head::empty(), epochs: 0, recoveries: 0, guilty };
    match found.check(folder) {
        Ok(()) => found.ok = true,
        Err(failure) => found.failures.push(failure),
    }
    Ok(found)
}

fn at<E: Display>(place: impl Display) -> impl Fn(E) -> String {
    move |cause| format!("{place}: {cause}")
}

fn open(folder: &Path, name: &str) -> Result<BufReader<File>, String> {
    File::open(folder.join(name)).map(BufReader::new).map_err(at(name))
}

fn read<T: DeserializeOwned>(folder: &Path, name: &str, latest: u32) -> Result<T, String> {
    let text = std::io::read_to_string(open(folder, name)?).map_err(at(name))?;
    parse(&text, latest).map_err(at(name))
}

fn parse<T: DeserializeOwned>(text: &str, latest: u32) -> Result<T, String> {
    if let Ok(stated) = serde_json::from_str::<Versioned>(text) {
        stated.check(latest).map_err(|cause| cause.to_string())?;
    }
    serde_json::from_str(text).map_err(|cause| cause.to_string())
}

impl Verification {
    fn check(&mut self, folder: &Path) -> Result<(), String> {
        let genesis: Genesis<Ledger> = read(folder, GENESIS, ChainRules::V2.version())?;
        let file: EvidenceFile = read(folder, EVIDENCE, VERSION)?;
        let mut log = CertifiedLog::new(genesis.first_epoch().map_err(at(GENESIS))?);
        if log.epoch().id().0 != file.chain.0 {
            return Err(format!("{GENESIS}: its digest is not the chain that {EVIDENCE} names"));
        }
        let mut entries = open(folder, LOG)?.lines().zip(1u64..).map(|(line, number)| {
            let leaf = line
                .map_err(|cause| cause.to_string())
                .and_then(|line| hex::decode(line).map_err(|cause| cause.to_string()));
            leaf.map(|leaf| leaf_hash(&leaf)).map_err(at(format!("{LOG} line {number}")))
        });
        for (line, number) in open(folder, CERTIFICATES)?.lines().zip(1u64..) {
            let place = format!("{CERTIFICATES} line {number}");
            let line: Line = parse(&line.map_err(at(&place))?, VERSION).map_err(at(&place))?;
            self.take(line, &place, &mut log, &mut entries)?;
            self.head = log.head();
        }
        if entries.next().is_some() {
            return Err(format!(
                "{LOG} line {}: nothing in {CERTIFICATES} certifies it",
                self.head.len + 1
            ));
        }
        if self.head != file.head {
            return Err(format!(
                "{CERTIFICATES}: it ends at {:?}, and {EVIDENCE} names the head {:?}",
                self.head, file.head
            ));
        }
        let mut items = file.evidence.iter().zip(1..);
        items.try_for_each(|(evidence, number)| {
            self.convict(evidence, &log).map_err(at(format!("{EVIDENCE} item {number}")))
        })
    }

    fn take(
        &mut self,
        line: Line,
        place: &str,
        log: &mut CertifiedLog,
        entries: &mut impl Iterator<Item = Result<Digest, String>>,
    ) -> Result<(), String> {
        match (line.certificate, line.succession, line.ruling) {
            (Some(certificate), succession, None) => {
                // Its length says how much to read, so it must be genuine first.
                certificate.verify(log.epoch()).map_err(at(place))?;
                let (from, to) = (log.head().len, certificate.checkpoint().head.len);
                if certificate.checkpoint().sequence != log.sequence().next() {
                    return Err(format!(
                        "{place}: checkpoint {} should come here",
                        log.sequence().next()
                    ));
                }
                let ids = entries
                    .take(to.saturating_sub(from) as usize)
                    .collect::<Result<Vec<_>, _>>()?;
                log.extend(ids, &certificate, succession.as_ref()).map_err(
                    |error| match error {
                        ExtendError::WrongEntries { .. } => format!(
                            "{LOG} lines {} to {to}: they are not what {place} certifies",
                            from + 1
                        ),
                        other => at(place)(other),
                    },
                )?;
                self.epochs += u64::from(succession.is_some());
            }
            (None, None, Some(ruling)) => {
                let mut proofs = ruling
                    .verdict
                    .proofs
                    .iter()
                    .map(|proof| Evidence::Fork(Box::new(proof.clone())));
                let outcome = log.recover(&ruling).map_err(at(place))?;
                if outcome == RulingOutcome::Dismissed || log.head() != self.head {
                    return Err(format!("{place}: the ruling does not restart the chain here"));
                }
                proofs.try_for_each(|proof| self.convict(&proof, log)).map_err(at(place))?;
                self.recoveries += 1;
            }
            _ => return Err(format!("{place}: it must hold a certificate or a ruling")),
        }
        Ok(())
    }

    fn convict(&mut self, evidence: &Evidence, log: &CertifiedLog) -> Result<(), ExtendError> {
        let (_, epoch) = log.verify_evidence(evidence)?;
        let ids = evidence.accused().into_iter().filter_map(|member| epoch.committee().id(member));
        self.guilty.extend(ids.map(|id| Offender { epoch: epoch.number(), id: *id }));
        Ok(())
    }
}

impl Display for Verification {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if let Some(failure) = self.failures.first() {
            return write!(f, "FAILED  {failure}");
        }
        let Self { head, epochs, recoveries, .. } = self;
        writeln!(f, "ok      {} entries, root {}", head.len, head.root)?;
        write!(f, "        {epochs} epochs closed, {recoveries} recoveries")?;
        if self.guilty.is_empty() {
            write!(f, "\n        nobody is guilty")?;
        }
        self.guilty
            .iter()
            .try_for_each(|Offender { epoch, id }| write!(f, "\nguilty  {id} in epoch {epoch}"))
    }
}
