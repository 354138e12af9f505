#!/usr/bin/env python3
"""Checks what docs/vendoring.md promises: the layering, the minimum Rust versions, no_std, the size of the kit,
that every library passes its tests when copied elsewhere, and that it can be packaged. With --all it also tests the
copies of the drivers, and builds each package."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SCRATCH = Path(os.environ.get("TMPDIR", "/tmp")) / f"pos-vendoring-{os.getuid()}"

PROTOCOL = {"log-core", "stake", "quit-enhance"}
COMPILER = PROTOCOL | {"certify-lanes", "certify", "epoch-compiler"}
REFERENCE = COMPILER | {"inner-pbft", "inner-tendermint"}
SIMULATOR = REFERENCE | {"protocol-kit", "stake-file"}
# The most that each library may reach in the workspace, its tests included.
LAYERS = {
    "log-core": set(),
    "stake": set(),
    "certify-lanes": set(),
    "certify": {"log-core", "stake", "certify-lanes"},
    "quit-enhance": PROTOCOL,
    "inner-tendermint": PROTOCOL,
    "inner-pbft": PROTOCOL,
    "epoch-compiler": COMPILER,
    "protocol-kit": PROTOCOL | {"inner-pbft"},
    "stake-file": {"stake"},
    "simulator": SIMULATOR,
    "harness": SIMULATOR | {"simulator"},
    "pos-node": REFERENCE,
}
NO_STD = ["log-core", "stake", "certify-lanes", "certify"]
# The tests of these run whole chains, which takes minutes.
DRIVERS = ["simulator", "harness", "pos-node"]
MAY_DO_IO = [*DRIVERS, "stake-file"]
# These lie in the folder of the crate that they serve. Every other crate's folder is at the top.
NESTED = {
    "certify-lanes": "certify/lanes",
    "protocol-kit": "harness/protocol-kit",
    "simulator": "harness/simulator",
    "stake-file": "harness/stake-file",
}
# The most packages that a crate may bring into a build, itself included.
MAX_PACKAGES = {"protocol-kit": 40}
RUNTIMES = {"tokio", "async-std", "smol", "futures-executor"}
NONDETERMINISM = re.compile(
    r"\b(Instant|SystemTime|HashMap|HashSet|RandomState|getrandom|std::(thread|net|fs|env|process))\b"
)
# The kit's message about a protocol that is not deterministic names those types without using them, and the tests of
# the lanes ask whether they may be skipped.
HARMLESS = re.compile(r'iteration over a HashMap or HashSet|std::env::var_os\("POS_REQUIRE_LANES"\)')


def cargo(*words, cwd=ROOT, **options):
    return subprocess.run(["cargo", *words], cwd=cwd, check=True, text=True, **options).stdout


def version(text):
    return tuple(int(part) for part in text.split(".")[:2])


def folder_of(crate):
    return Path(NESTED.get(crate, crate))


def built_with(crate):
    """The name and version of each package that goes into the library."""
    tree = cargo("tree", "-p", crate, "-e", "normal,build", "--prefix", "none", stdout=subprocess.PIPE)
    return {(line.split()[0], line.split()[1][1:]) for line in tree.splitlines()}


def reach(crate, packages):
    near = {dependency["name"] for dependency in packages[crate]["dependencies"] if "path" in dependency}
    return {crate}.union(*(reach(other, packages) for other in near - {crate}))


def problems(metadata, packages):
    needs = {(it["name"], it["version"]): it["rust_version"] or "1.0" for it in metadata["packages"]}
    for crate, allowed in LAYERS.items():
        stated, used = packages[crate]["rust_version"], built_with(crate)
        for other in sorted(reach(crate, packages) - allowed - {crate}):
            yield f"{crate} depends on {other}"
        for dependency in packages[crate]["dependencies"]:
            if "path" in dependency and dependency["name"] != crate and not dependency["req"].startswith("="):
                yield f"{crate} does not pin {dependency['name']}, so a stranger's crate could take its place"
        if crate in MAX_PACKAGES and len(used) > MAX_PACKAGES[crate]:
            yield f"{crate} is built from {len(used)} packages, and the limit is {MAX_PACKAGES[crate]}"
        for name, _ in sorted(used):
            if name in RUNTIMES and crate != "pos-node":
                yield f"{crate} depends on the runtime {name}"
        for package in sorted(used):
            if version(needs[package]) > version(stated):
                yield f"{crate} states Rust {stated}, and {package[0]} needs {needs[package]}"
        folder = folder_of(crate)
        readme = (ROOT / folder / "README.md").read_text()
        if f"Rust {stated}" not in readme or "```rust" not in readme:
            yield f"{folder}/README.md lacks its Rust version or an example"
        for licence in ["LICENSE-MIT", "LICENSE-APACHE"]:
            if (ROOT / folder / licence).read_bytes() != (ROOT / licence).read_bytes():
                yield f"{folder}/{licence} differs"
        for source in sorted((ROOT / folder / "src").rglob("*.rs")) if crate not in MAY_DO_IO else []:
            if found := NONDETERMINISM.search(HARMLESS.sub("", source.read_text())):
                yield f"{source.relative_to(ROOT)} uses {found[0]}"


def copy(crates):
    """A folder with no workspace, that holds only these crates."""
    shutil.rmtree(SCRATCH, ignore_errors=True)
    for crate in crates:
        folder = folder_of(crate)
        shutil.copytree(ROOT / folder, SCRATCH / folder, dirs_exist_ok=True)


def elsewhere(folder, *words):
    """Runs cargo with the workspace's versions and build settings, so that it can reuse what is built."""
    shutil.copy(ROOT / "Cargo.lock", folder)
    profile = tomllib.loads((ROOT / "Cargo.toml").read_text())["profile"]["dev"]
    settings = ["profile.dev.debug=false"]
    # The drivers' tests run whole chains. For the others, only the hashing and the signatures are worth optimising.
    settings += [f"profile.dev.opt-level={profile['opt-level']}"] * (folder.name in DRIVERS)
    for package, values in profile["package"].items():
        if package not in LAYERS or package in ["log-core", "certify-lanes", "certify"]:
            settings += [f"profile.dev.package.{json.dumps(package)}.{key}={json.dumps(it)}" for key, it in values.items()]
    flags = [word for setting in settings for word in ["--config", setting]]
    cargo(*flags, *words, cwd=folder, env={**os.environ, "CARGO_TARGET_DIR": str(ROOT / "target")})


def check_no_std():
    """A crate with a panic handler of its own does not compile if anything brings in std."""
    copy(NO_STD)
    probe = SCRATCH / "probe"
    (probe / "src").mkdir(parents=True)
    lines = ["[package]", 'name = "probe"', 'edition = "2024"', "[dependencies]"]
    lines += [f'{crate} = {{ path = "../{folder_of(crate)}" }}' for crate in NO_STD]
    (probe / "Cargo.toml").write_text("\n".join(lines))
    lines = ["#![no_std]", *(f"pub use {crate.replace('-', '_')};" for crate in NO_STD)]
    lines += ["#[panic_handler] fn halt(_: &core::panic::PanicInfo) -> ! { loop {} }"]
    (probe / "src/lib.rs").write_text("\n".join(lines))
    elsewhere(probe, "check", "--quiet")


def main():
    everything = "--all" in sys.argv
    metadata = json.loads(cargo("metadata", "--format-version", "1", "--locked", stdout=subprocess.PIPE))
    packages = {package["name"]: package for package in metadata["packages"] if package["source"] is None}
    if found := list(problems(metadata, packages)):
        sys.exit("\n".join(found))
    check_no_std()
    for crate in LAYERS:
        copy(reach(crate, packages))
        print(f"{crate}, copied", flush=True)
        # Building and testing the drivers again takes minutes, so by default they only have to resolve.
        words = ["test"] if everything or crate not in DRIVERS else ["tree", "--depth", "0"]
        elsewhere(SCRATCH / folder_of(crate), *words, "--quiet")
    shutil.rmtree(SCRATCH)
    selected = [word for crate in LAYERS for word in ["-p", crate]]
    cargo("package", "--quiet", "--allow-dirty", *selected, *([] if everything else ["--no-verify"]))


main()
