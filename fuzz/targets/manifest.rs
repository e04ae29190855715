#![no_main]

use seaweed_volume::fuzz::MANIFEST as PARSER;

libfuzzer_sys::fuzz_target!(init: PARSER.sow(), |input: &[u8]| PARSER.check(input));
