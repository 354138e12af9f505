//! Sets `cfg(avx512)` if the compiler and the target can build the AVX-512 code. Otherwise the crate still builds, and
//! never finds the lanes.

use std::env::var;

fn main() {
    let is_x86_64 = var("CARGO_CFG_TARGET_ARCH").is_ok_and(|arch| arch == "x86_64");
    // A target without SSE2, such as a kernel's, must not touch the vector registers.
    let features = var("CARGO_CFG_TARGET_FEATURE").unwrap_or_default();
    let has_vectors = features.split(',').any(|feature| feature == "sse2");
    if is_x86_64 && has_vectors && version_check::is_min_version("1.89.0") == Some(true) {
        println!("cargo::rustc-cfg=avx512");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
