//! Resident memory by mapping. The system allocator keeps no record of who allocated what.

use std::time::Duration;

use super::ProfileError;
use super::encode::ProfileBuilder;

pub(crate) fn memory_profile() -> Result<Vec<u8>, ProfileError> {
    let smaps = std::fs::read("/proc/self/smaps")?;
    let mut profile = ProfileBuilder::new("inuse_space", "bytes", Duration::ZERO);
    for (mapping, bytes) in resident(&String::from_utf8_lossy(&smaps)) {
        let kind = if mapping.starts_with('/') { "mapped files" } else { "heap and stacks" };
        profile.add([mapping, kind].map(str::to_owned), bytes);
    }
    Ok(profile.finish()?)
}

/// Each mapping is a line that ends in its name, if it has one, followed by `Key: value` lines.
fn resident(smaps: &str) -> impl Iterator<Item = (&str, i64)> {
    let mut mapping = "";
    smaps.lines().filter_map(move |line| {
        let mut words = line.split_whitespace();
        match words.next()? {
            "Rss:" => return Some((mapping, words.next()?.parse::<i64>().ok()? * 1024)),
            key if key.ends_with(':') => {}
            _ => mapping = line.find(['/', '[']).map_or("[anonymous]", |start| &line[start..]),
        }
        None
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_mapping_gets_its_resident_bytes() {
        let smaps = "1000-2000 r-xp 00000000 08:01 42   /opt/my app\nSize: 8 kB\nRss: 4 kB\n\
                     3000-9000 rw-p 00000000 00:00 0\nRss: 12 kB\nVmFlags: rd wr\n";
        assert_eq!(
            super::resident(smaps).collect::<Vec<_>>(),
            [("/opt/my app", 4096), ("[anonymous]", 12288)]
        );
    }
}
