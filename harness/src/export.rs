//! Writing a run's genesis, certificates and log to a folder.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use certify::{Certificate, Succession};
use epoch_compiler::{Finalized, Genesis, ledger::Ledger};
use serde::Serialize;

use crate::InputError;

const FILES: [&str; 3] = ["genesis.json", "certificates.jsonl", "log.hex"];

/// One line of `certificates.jsonl`.
#[derive(Serialize)]
struct Line<'a> {
    version: u32,
    certificate: &'a Certificate,
    #[serde(skip_serializing_if = "Option::is_none")]
    succession: Option<&'a Succession>,
}

pub(crate) struct Export {
    folder: PathBuf,
    /// The certificates and the log, until a write fails.
    files: io::Result<[BufWriter<File>; 2]>,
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
            let [first, certificates, log] = FILES.map(|name| File::create_new(folder.join(name)));
            writeln!(first?, "{}", serde_json::to_string_pretty(genesis)?)?;
            Ok([certificates?, log?].map(BufWriter::new))
        };
        let files = start().map_err(|cause: io::Error| InputError::file(folder, cause))?;
        Ok(Self { folder: folder.into(), files: Ok(files) })
    }

    pub fn append(&mut self, Finalized { segment, succession, .. }: &Finalized) {
        let Ok([certificates, log]) = &mut self.files else { return };
        let mut write = || {
            segment
                .entries()
                .try_for_each(|entry| writeln!(log, "{}", hex::encode(entry.to_leaf())))?;
            let line = Line {
                version: 1,
                certificate: &segment.certificate,
                succession: succession.as_ref(),
            };
            writeln!(certificates, "{}", serde_json::to_string(&line)?)
        };
        if let Err(cause) = write() {
            self.files = Err(cause);
        }
    }

    pub fn finish(self) -> Result<(), InputError> {
        let flushed = self.files.and_then(|mut files| files.iter_mut().try_for_each(Write::flush));
        flushed.map_err(|cause| InputError::file(self.folder, cause))
    }
}
