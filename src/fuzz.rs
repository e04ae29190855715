//! Our parsers as the targets in `fuzz/` see them. Each module's own `fuzz.rs` says what must hold for any input.

use std::{fs, path::Path};

use crate::{config, erasure, format, http, index, node};

pub struct Parser {
    target: &'static str,
    check: fn(&[u8]),
    seeds: fn() -> Vec<Vec<u8>>,
}

pub const NEEDLE: Parser = Parser::new("needle", format::fuzz::needle, format::fuzz::needles);
pub const INDEX: Parser = Parser::new("index", index::fuzz::check, index::fuzz::seeds);
pub const VIF: Parser = Parser::new("vif", format::fuzz::volume_info, format::fuzz::volume_infos);
pub const ECSUM: Parser = Parser::new("ecsum", erasure::fuzz::check, erasure::fuzz::seeds);
pub const FILE_ID: Parser = Parser::new("file_id", http::fuzz::path, http::fuzz::paths);
pub const RANGE: Parser = Parser::new("range", http::fuzz::range::check, http::fuzz::range::seeds);
pub const MULTIPART: Parser = Parser::new("multipart", http::fuzz::form::check, http::fuzz::form::seeds);
pub const MANIFEST: Parser = Parser::new("manifest", node::fuzz::check, node::fuzz::seeds);
pub const OPTIONS: Parser = Parser::new("options", config::fuzz::check, config::fuzz::seeds);

impl Parser {
    const fn new(target: &'static str, check: fn(&[u8]), seeds: fn() -> Vec<Vec<u8>>) -> Self {
        Self { target, check, seeds }
    }

    /// Panics if the parser mishandles `input`.
    pub fn check(&self, input: &[u8]) {
        (self.check)(input);
    }

    /// Puts well-formed inputs where `cargo fuzz run` keeps this target's corpus.
    pub fn sow(&self) {
        self.sow_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/corpus"));
    }

    fn sow_in(&self, corpora: &Path) {
        let corpus = corpora.join(self.target);
        fs::create_dir_all(&corpus).expect("the corpus can be created");
        for (number, seed) in (self.seeds)().iter().enumerate() {
            fs::write(corpus.join(format!("seed-{number}")), seed).expect("the corpus can be written");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: [Parser; 9] = [NEEDLE, INDEX, VIF, ECSUM, FILE_ID, RANGE, MULTIPART, MANIFEST, OPTIONS];

    #[test]
    fn every_parser_takes_its_seeds_whole_cut_and_garbled() {
        let (corpora, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        for parser in ALL {
            parser.sow_in(corpora.path());
            for entry in fs::read_dir(corpora.path().join(parser.target)).unwrap() {
                let seed = fs::read(entry.unwrap().path()).unwrap();
                parser.check(&seed);
                random.seed(seed.len() as u64);
                for _ in 0..20 {
                    let (mut garbled, at) = (seed.clone(), random.usize(..seed.len()));
                    garbled[at] ^= 1 << random.u8(..8);
                    parser.check(&garbled);
                    parser.check(&seed[..at]);
                }
            }
        }
    }
}
