//! The compiler through its public API, on a scripted network and a toy protocol.

mod rig;

mod archive;
mod bad_packets;
mod budgets;
mod certificates;
mod checks;
mod delivery;
mod dust;
mod epochs;
mod erasure;
mod evidence;
mod false_records;
mod finish;
mod formats;
mod hints;
mod ids;
mod join;
mod journal;
mod ledger;
mod open;
mod pipeline;
mod pool;
mod power;
mod read_ahead;
mod recovery;
mod relaunch;
mod rules;
mod saves;
mod signatures;
mod stake_function;
mod stall;
mod switch;
mod sync;
