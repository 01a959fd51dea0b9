//! A short fault run on each engine, and one that shows that its checker can fail.
//!
//! The checker holds the service to deadlines, so these share the machine with no other test.

use std::process::Command;
use std::sync::{Mutex, PoisonError};

/// Returns the exit status, and all that was printed.
fn fault_run(arguments: &str) -> (Option<i32>, String) {
    static MACHINE: Mutex<()> = Mutex::new(());
    let _alone = MACHINE.lock().unwrap_or_else(PoisonError::into_inner);
    let output = Command::new(env!("CARGO_BIN_EXE_fault-run")).args(arguments.split(' ')).output().unwrap();
    (output.status.code(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

#[test]
fn every_guarantee_holds_under_faults() {
    for engine in ["postgres", "mariadb"] {
        let (status, printed) = fault_run(&format!("{engine} 1 20"));
        assert!(status == Some(0) && printed.contains("\n0 rules were broken"), "{engine}: {printed}");
    }
}

#[test]
fn the_checker_sees_each_guarantee_broken() {
    let (status, printed) = fault_run("mariadb 1 0 --sabotage");
    assert_eq!(status, Some(1), "{printed}");
    for rule in ["1.", "2.", "3.", "4.", "5.", "6.", "7.", "tasks, descriptors and connections return"] {
        assert!(printed.contains(&format!("BROKEN: {rule}")), "{rule}: {printed}");
    }
}
