#![no_main]

use std::sync::LazyLock;

static LOADER: LazyLock<tpir_fuzz::Loader> = LazyLock::new(tpir_fuzz::Loader::open);

libfuzzer_sys::fuzz_target!(|data: &[u8]| LOADER.ndjson(data));
