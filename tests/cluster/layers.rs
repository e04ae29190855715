//! The table of modules in `DEV_PLAN.md` is true of the imports.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn rows() -> BTreeMap<String, u32> {
    let plan = fs::read_to_string(Path::new(ROOT).join("DEV_PLAN.md")).unwrap();
    let mut rows = BTreeMap::new();
    for line in plan.lines() {
        if let ["", row, modules, ..] = line.split('|').map(str::trim).collect::<Vec<_>>()[..]
            && let Ok(row) = row.parse()
        {
            rows.extend(modules.split(", ").map(|module| (module.trim_matches('`').to_owned(), row)));
        }
    }
    rows
}

fn sources(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| sources(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

/// The first word of each path that starts at the crate's root, also within `crate::{a::b, c::{d, e}}`.
fn used_modules(source: &str) -> Vec<String> {
    let word =
        |text: &str| text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
    let mut used = Vec::new();
    for rest in source.split("crate::").skip(1) {
        used.push(word(rest));
        let mut depth = 0;
        for (at, c) in rest.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (depth, c) {
                (0, _) => break,
                (1, '{' | ',') => used.push(word(&rest[at + 1..])),
                _ => {}
            }
        }
    }
    used
}

#[test]
fn a_module_uses_only_modules_below_it() {
    let rows = rows();
    for entry in fs::read_dir(Path::new(ROOT).join("src")).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap().to_owned();
        if module == "lib" || module == "main" {
            continue;
        }
        let row = rows.get(&module).unwrap_or_else(|| panic!("DEV_PLAN.md has no row for {module}"));
        for file in sources(path) {
            for used in used_modules(&fs::read_to_string(&file).unwrap()) {
                let is_below = rows.get(&used).is_none_or(|used_row| used_row > row);
                assert!(used == module || is_below, "{} uses {used}", file.display());
            }
        }
    }
}
