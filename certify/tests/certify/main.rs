//! Tests of the public interface.

#[cfg(feature = "bls")]
mod bls;
mod certificates;
mod certified;
mod conflicts;
mod evidence;
mod fixture;
mod formats;
mod history;
mod keys;
mod light;
mod quorums;
mod rulings;
mod signatures;
mod verdicts;
