//! The harness's command line, with Malachite as the only protocol in its catalog.

use example_malachite::Malachite;
use harness::Catalog;

fn main() -> std::process::ExitCode {
    harness::main(&Catalog::new().with::<Malachite>(()))
}
