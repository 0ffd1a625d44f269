//! One program for every target, as each link of the library takes a while. `GMLC_FUZZ` names the target.

#![no_main]

mod targets;

static TARGET: std::sync::LazyLock<fn(&[u8])> = std::sync::LazyLock::new(|| {
    let wanted = std::env::var("GMLC_FUZZ").expect("GMLC_FUZZ names a target");
    targets::ALL.iter().find(|(name, _)| *name == wanted).expect("GMLC_FUZZ names a target in targets.rs").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
