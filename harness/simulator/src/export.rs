//! Writing a run's genesis, certificates, log and evidence to a folder.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use certify::{Certificate, Evidence, Ruling, Sequence, Succession};
use epoch_compiler::{ChainId, Finalized, Genesis, ledger::Ledger};
use log_core::Head;
use serde::{Deserialize, Serialize};

use crate::InputError;

pub(crate) const VERSION: u32 = 1;
pub(crate) const GENESIS: &str = "genesis.json";
pub(crate) const CERTIFICATES: &str = "certificates.jsonl";
pub(crate) const LOG: &str = "log.hex";
pub(crate) const EVIDENCE: &str = "evidence.json";
const FILES: [&str; 4] = [GENESIS, CERTIFICATES, LOG, EVIDENCE];

/// One line of the certificates: a certificate, with its succession if it closes an epoch, or a ruling.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Line {
    pub version: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub certificate: Option<Certificate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub succession: Option<Succession>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ruling: Option<Ruling>,
}

/// The evidence, with the chain and the head that it was written beside.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct EvidenceFile {
    pub version: u32,
    pub chain: ChainId,
    pub head: Head,
    pub evidence: Vec<Evidence>,
}

type Files = [BufWriter<File>; 2];

pub(crate) struct Export {
    folder: PathBuf,
    /// The certificates and the log, until a write fails.
    files: io::Result<Files>,
    /// The lengths of the files where each epoch opened, which a recovery goes back to.
    openings: BTreeMap<Sequence, [u64; 2]>,
}

impl Export {
    /// Makes the folder and writes the genesis. It never writes over an earlier run.
    pub fn create(folder: &Path, genesis: &Genesis<Ledger>) -> Result<Self, InputError> {
        if let Some(taken) = FILES.iter().map(|name| folder.join(name)).find(|path| path.exists()) {
            return Err(InputError::file(
                taken,
                "exists already; remove it, or give another --out",
            ));
        }
        let start = || {
            fs::create_dir_all(folder)?;
            write_json(&folder.join(GENESIS), genesis)?;
            Ok([File::create_new(folder.join(CERTIFICATES))?, File::create_new(folder.join(LOG))?]
                .map(BufWriter::new))
        };
        let files = start().map_err(|cause: io::Error| InputError::file(folder, cause))?;
        Ok(Self { folder: folder.into(), files: Ok(files), openings: BTreeMap::new() })
    }

    pub fn append(&mut self, Finalized { segment, succession, .. }: &Finalized) {
        let line = Line {
            certificate: Some(segment.certificate.clone()),
            succession: succession.clone(),
            ..Line::default()
        };
        self.write(line, succession.as_ref().map(|_| segment.sequence()), |[_, log]| {
            segment
                .entries()
                .try_for_each(|entry| writeln!(log, "{}", hex::encode(entry.to_leaf())))
        });
    }

    /// Drops what came after checkpoint `sequence`, and notes why.
    pub fn recover(&mut self, sequence: Sequence, ruling: &Ruling) {
        let lengths = self.openings.get(&sequence).copied().unwrap_or_default();
        self.write(
            Line { ruling: Some(ruling.clone()), ..Line::default() },
            Some(sequence),
            |files| {
                files.iter_mut().zip(lengths).try_for_each(|(file, len)| {
                    file.seek(SeekFrom::Start(len)).and_then(|_| file.get_ref().set_len(len))
                })
            },
        );
    }

    fn write(
        &mut self,
        line: Line,
        opens_at: Option<Sequence>,
        first: impl FnOnce(&mut Files) -> io::Result<()>,
    ) {
        let Ok(files) = &mut self.files else { return };
        let written = first(files).and_then(|()| {
            writeln!(files[0], "{}", serde_json::to_string(&Line { version: VERSION, ..line })?)?;
            if let Some(sequence) = opens_at {
                self.openings
                    .insert(sequence, [files[0].stream_position()?, files[1].stream_position()?]);
            }
            Ok(())
        });
        if let Err(cause) = written {
            self.files = Err(cause);
        }
    }

    pub fn finish(
        self,
        chain: ChainId,
        head: Head,
        evidence: Vec<Evidence>,
    ) -> Result<(), InputError> {
        let flushed = self.files.and_then(|mut files| files.iter_mut().try_for_each(Write::flush));
        let file = EvidenceFile { version: VERSION, chain, head, evidence };
        flushed
            .and_then(|()| write_json(&self.folder.join(EVIDENCE), &file))
            .map_err(|cause| InputError::file(self.folder, cause))
    }
}

fn write_json(path: &Path, value: &impl Serialize) -> io::Result<()> {
    writeln!(File::create_new(path)?, "{}", serde_json::to_string_pretty(value)?)
}
