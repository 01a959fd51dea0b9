//! The prompt of `sql`, on a pseudo-terminal.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};

use super::folder;
use crate::support::*;

/// What turns bracketed paste on, which the editor prints as it starts to read.
const READY: &str = "\x1b[?2004h";
const UP: &str = "\x1b[A";

struct Terminal {
    child: Child,
    output: Receiver<u8>,
}

impl Terminal {
    /// Runs a shell's command in which `$0` is `pointsman`, and waits for the prompt.
    fn open(folder: &Path, command: &str) -> Self {
        let relay = "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";
        let mut python = Command::new("python3");
        python.args(["-c", relay, "sh", "-c", command]).arg(programs().join("pointsman")).current_dir(folder);
        python.env("TERM", "xterm").env("HOME", folder).env_remove("POINTSMAN_HISTORY");
        let mut child = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (screen, (sender, output)) = (std::io::BufReader::new(child.stdout.take().unwrap()), channel());
        std::thread::spawn(move || screen.bytes().map_while(Result::ok).try_for_each(|byte| sender.send(byte)));
        let terminal = Self { child, output };
        terminal.until_prompt();
        terminal
    }

    fn until(&self, end: &str) -> String {
        let mut seen = Vec::new();
        while !seen.ends_with(end.as_bytes()) {
            let byte = self.output.recv_timeout(Duration::from_secs(120));
            seen.push(byte.unwrap_or_else(|_| panic!("no {end:?} in {:?}", String::from_utf8_lossy(&seen))));
        }
        String::from_utf8(seen).unwrap()
    }

    fn until_prompt(&self) -> String {
        self.until(READY) + &self.until("> ")
    }

    fn press(&self, keys: &str) {
        self.child.stdin.as_ref().unwrap().write_all(keys.as_bytes()).unwrap();
    }

    /// What is shown after these keys and Enter, up to the end of the next prompt.
    fn enter(&self, keys: &str) -> String {
        self.press(&format!("{keys}\r"));
        self.until("\x1b[?2004l");
        self.until_prompt()
    }

    fn paste(&self, text: &str) -> String {
        self.enter(&format!("\x1b[200~{text}\x1b[201~"))
    }

    fn quit(mut self, keys: &str) -> i32 {
        self.press(keys);
        self.child.wait().unwrap().code().unwrap()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn lines_are_edited_and_recalled_and_no_password_is_saved() {
    let folder = folder();
    let terminal = Terminal::open(folder.path(), "exec $0 sql");
    assert_has(terminal.enter("help"), "\\tenant NAME");
    // Ctrl-A goes to the start of the line.
    assert_has(terminal.enter("6 * 7;\x01select "), " 42\r\n");
    assert_has(terminal.enter("select 1 as password,"), "...> ");
    assert_has(terminal.enter("'hunter2';"), "1 row");
    assert_has(terminal.enter(UP), "hunter2");
    terminal.enter(" select 'spaced';");
    terminal.enter("select 'dropped'");
    terminal.press("\x03");
    assert_has(terminal.until_prompt(), "pointsman> ");
    assert_has(terminal.paste("select length('\n\\q\n') * 100\n+ 1;"), " 401\r\n");
    assert_eq!(terminal.quit("\\q\r"), 0);

    let file = folder.path().join(".pointsman_history");
    let saved = std::fs::read_to_string(&file).unwrap();
    assert!(["hunter2", "spaced", "dropped"].iter().all(|text| !saved.contains(text)), "{saved}");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let terminal = Terminal::open(folder.path(), "exec $0 sql > results");
    terminal.enter(UP);
    assert_eq!(terminal.quit("\x04"), 0);
    let results = std::fs::read_to_string(folder.path().join("results")).unwrap();
    assert!(results.contains(" 401\n") && !results.contains("pointsman>"), "{results}");
}

#[test]
fn lines_that_are_typed_ahead_all_run() {
    let folder = folder();
    let terminal = Terminal::open(folder.path(), "exec $0 sql");
    terminal.press("select 6 * 7;\rselect 6 * 9;\r");
    assert_has(terminal.until(" 54\r\n"), " 42\r\n");
}

#[test]
fn the_tenant_and_source_change_only_between_transactions() {
    let folder = folder();
    let terminal = Terminal::open(folder.path(), "exec $0 sql");
    assert_has(terminal.enter("\\sources"), "acme");
    assert_has(terminal.enter("create table t (n); \\tenant acme"), "pointsman tenant=acme> ");
    assert_has(terminal.enter("create table t (n);"), "on acme");
    terminal.enter("begin;");
    for change in ["\\tenant", "\\use main", "select 1; \\tenant", "\\tennant", "\\tenant; insert into t values (1);"] {
        let shown = terminal.paste(&format!("{change}\ninsert into t values (1);"));
        assert!(shown.contains("error: ") && shown.ends_with("begun tenant=acme> "), "{shown}");
    }
    assert_has(terminal.enter("commit; select count(*) from t;"), " 0\r\n1 row on acme");
    assert_has(terminal.paste("delete from t\n\\tenant\n;"), "nothing has changed");
    assert_has(terminal.paste("\\tenant\n\\use r1\nselect count(*) from t;"), " 0\r\n1 row on r1");
    assert_has(terminal.paste("\\use\nbegin;"), "begun> ");
    assert_eq!(terminal.quit("exit\r"), 1, "the transaction was rolled back");
}

#[test]
fn ctrl_c_cancels_a_statement_and_a_signal_to_stop_leaves_the_terminal_usable() {
    let folder = folder();
    let terminal =
        Terminal::open(folder.path(), "trap : INT; sh -c 'echo $$ > pid; exec $0 sql' $0; echo got $?; stty -a");
    let endless = "with recursive n(i) as (select 1 union all select i + 1 from n) select max(i) from n";
    terminal.press(&format!("select 1; {endless}; create table never (n);\r"));
    terminal.until("1 row on");
    terminal.press("\x03");
    assert_has(terminal.until_prompt(), "interrupted");
    assert_has(terminal.enter("select * from never;"), "no such table");

    let pid = std::fs::read_to_string(folder.path().join("pid")).unwrap();
    assert!(Command::new("kill").args(["-TERM", pid.trim()]).status().unwrap().success());
    terminal.until("got 143");
    assert_has(terminal.until("echoe"), " echo ");
}
