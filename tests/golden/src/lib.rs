//! Golden scripts: text files in which commands alternate with their recorded output.

use std::fs;

/// Panics unless `run` prints each script in the folder just as it stands. `ORRERY_BLESS=1` rewrites them instead.
pub fn check_scripts(folder: &str, run: impl Fn(&str) -> String) {
    let mut differences = Vec::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let script = fs::read_to_string(&path).unwrap();
        let printed = run(&script);
        if std::env::var_os("ORRERY_BLESS").is_some() {
            fs::write(&path, printed).unwrap();
        } else if printed != script {
            let line = script.lines().zip(printed.lines()).take_while(|(held, new)| held == new).count();
            let (held, new) = (script.lines().nth(line), printed.lines().nth(line));
            differences.push(format!("{}:{}\n  holds  {held:?}\n  prints {new:?}", path.display(), line + 1));
        }
    }
    assert!(differences.is_empty(), "ORRERY_BLESS=1 accepts these differences:\n{}", differences.join("\n"));
}
