//! The generator's modules use only those below them, as `docs/architecture.md` draws it.

use std::fs;
use std::path::{Path, PathBuf};

/// From the top down.
const LAYERS: [&str; 14] = [
    "cli",
    "campaign",
    "run",
    "engine::worker",
    "engine::workloads",
    "engine::sip",
    "engine::media",
    "engine::net",
    "engine::reporter",
    "engine::timer",
    "analysis",
    "plan",
    "profile",
    "model",
];

/// Those of a module, which is a folder or one file.
fn files(module: &Path) -> Vec<PathBuf> {
    if module.is_dir() {
        fs::read_dir(module).unwrap().flat_map(|entry| files(&entry.unwrap().path())).collect()
    } else {
        vec![module.with_extension("rs")]
    }
}

/// The paths by which a file can name a layer: from the crate's root, from a sibling, or through what the engine offers.
fn spellings(layer: &str) -> Vec<String> {
    let name = layer.rsplit("::").next().unwrap();
    let mut paths = vec![format!("crate::{layer}::")];
    if layer.starts_with("engine::") {
        paths.push(format!("super::super::{name}::"));
    }
    paths
}

#[test]
fn no_module_uses_one_above_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut faults = Vec::new();
    for (place, layer) in LAYERS.iter().enumerate() {
        let module = source.join(layer.replace("::", "/"));
        for file in files(&module) {
            let text = fs::read_to_string(&file).unwrap();
            // A module's own tests may drive it from above.
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let is_root = file == module.join("mod.rs") || !module.is_dir();
            for above in &LAYERS[..place] {
                let mut paths = spellings(above);
                if is_root {
                    paths.push(format!("super::{}::", above.rsplit("::").next().unwrap()));
                }
                if above.starts_with("engine::") && !layer.starts_with("engine::") {
                    paths.push("crate::engine".to_owned());
                }
                if paths.iter().any(|path| code.contains(path)) {
                    faults.push(format!("{} uses {above}", file.display()));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}
