//! Runs the commands of docs/tutorial.md, and compares what they print with what the page shows.

use std::fs::read_to_string;
use std::process::Command;
use std::time::Instant;

use orrery_tests::{DEADLINE, Dev, orrery, repository, succeed};

#[test]
fn the_payment_tutorial_runs_as_written() {
    let page = read_to_string(repository().join("docs/tutorial.md")).unwrap();
    let blocks = page.split("```console").skip(1).map(|block| block.split("```").next().unwrap());
    let mut steps =
        blocks.flat_map(|block| block.split("\n$ ").skip(1)).map(|step| step.split_once('\n').unwrap_or((step, "")));

    let manifest = steps.next().unwrap().0.strip_prefix("bin/orrery dev -f ").unwrap();
    let dev = Dev::start(&read_to_string(repository().join(manifest)).unwrap());
    for (line, shown) in steps {
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(line.replace("bin/orrery", "\"$ORRERY\"")).current_dir(repository());
        shell.env("ORRERY", orrery().get_program()).env("ORRERY_PORT", dev.port().to_string());
        // A reader is slower than replication. Here a command that only looks is repeated until that has caught up.
        let (started, mut printed) = (Instant::now(), succeed(&mut shell));
        while line.ends_with(" show") && printed.trim() != shown.trim() && started.elapsed() < DEADLINE {
            printed = succeed(&mut shell);
        }
        assert_eq!(printed.trim(), shown.trim(), "{line}");
    }
}
