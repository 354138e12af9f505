//! The harness's command line, with the DAG protocol as the only one in its catalog.

fn main() -> std::process::ExitCode {
    harness::main(&harness::Catalog::new().with::<example_dag::Dag>(()))
}
