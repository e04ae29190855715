#![no_main]

use seaweed_volume::fuzz::FILE_ID as PARSER;

libfuzzer_sys::fuzz_target!(init: PARSER.sow(), |input: &[u8]| PARSER.check(input));
