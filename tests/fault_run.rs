//! Short fault runs on each engine, and some that show that the checker can fail.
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

#[test]
fn every_guarantee_holds_while_the_primary_moves() {
    for engine in ["postgres", "mariadb"] {
        let (status, printed) = fault_run(&format!("{engine} 1 4 --failovers"));
        assert!(status == Some(0) && printed.contains("\n0 rules were broken"), "{engine}: {printed}");
        assert!(printed.contains("failover 2,") && printed.contains("switchover 2"), "{engine}: {printed}");
    }
}

#[test]
fn the_checker_fails_when_connections_are_not_tied_to_servers() {
    for engine in ["postgres", "mariadb"] {
        let (status, printed) = fault_run(&format!("{engine} 1 4 --failovers --sabotage"));
        assert_eq!(status, Some(1), "{engine}: {printed}");
        let is_broken = |rule| printed.contains(&format!("BROKEN: {rule}"));
        assert!(is_broken("4.") || is_broken("an acknowledged write"), "{engine}: {printed}");
        assert!(is_broken("nothing is written to a replaced primary"), "{engine}: {printed}");
    }
}
