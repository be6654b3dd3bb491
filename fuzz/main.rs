//! libFuzzer's entry point. `make fuzz` builds it, and names the target in `COAPOST_FUZZ_TARGET`.
#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<String> = LazyLock::new(|| std::env::var("COAPOST_FUZZ_TARGET").unwrap_or_default());

libfuzzer_sys::fuzz_target!(|input: &[u8]| coapost::fuzz::run(&TARGET, input));
