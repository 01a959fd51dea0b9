//! Policies in five languages, built by their real toolchains.

use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::support::*;

pub(crate) fn new_policy(language: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    cli(folder.path(), &format!("policy new . --lang {language}")).ok();
    if language == "rust" {
        let built = root().join("policies/target");
        std::fs::create_dir_all(&built).unwrap();
        std::os::unix::fs::symlink(built, folder.path().join("target")).unwrap();
    }
    folder
}

/// Rust policies here share one `target`, so that their dependencies are compiled once. Cargo tells
/// them apart only by the age of their files, so each must be made and built before the next.
pub(crate) fn turn_at_cargo() -> MutexGuard<'static, ()> {
    static CARGO: Mutex<()> = Mutex::new(());
    CARGO.lock().unwrap_or_else(PoisonError::into_inner)
}

fn edit(file: &Path, from: &str, to: &str) {
    let text = std::fs::read_to_string(file).unwrap();
    assert_has(&text, from);
    std::fs::write(file, text.replacen(from, to, 1)).unwrap();
}

/// The template is the example in `policies/`, with the cases that all five share. One edit makes
/// it print, and try to open a file, in `configure`.
fn from_nothing_to_tested(language: &str, file: &str, before: &str, addition: &str) -> TempDir {
    let folder = new_policy(language);
    assert_eq!(
        std::fs::read(folder.path().join(file)).unwrap(),
        std::fs::read(root().join("policies/examples").join(language).join(file)).unwrap()
    );
    assert_has(cli(folder.path(), "policy test").err, "run `pointsman policy build");
    edit(&folder.path().join(file), before, &format!("{addition}{before}"));
    cli(folder.path(), "policy build").ok();
    let tested = cli(folder.path(), "policy test");
    assert_has(&tested.err, "INFO printed without a file");
    assert_has(tested.ok(), "15 passed, 0 failed");
    folder
}

#[test]
fn rust() {
    let _turn = turn_at_cargo();
    let folder = from_nothing_to_tested(
        "rust",
        "src/lib.rs",
        "let is_shared",
        r#"if std::fs::read("/etc/hosts").is_err() { host.log("printed without a file"); }"#,
    );
    let bench: Value = serde_json::from_str(&cli(folder.path(), "policy bench --decisions 1000 --json").ok()).unwrap();
    assert_eq!((&bench["decisions"], &bench["failures"]), (&json!(1000), &json!(0)));

    edit(&folder.path().join("cases.jsonl"), r#""source": "r1""#, r#""source": "main""#);
    let failed = cli(folder.path(), "policy test");
    assert_eq!(failed.status, 1);
    assert_has(
        failed.out,
        "expected  {\"source\":\"main\",\"reason\":\"default\"}\n        actual    {\"source\":\"r1\",\"reason\":\"default\"}",
    );
}

#[test]
fn a_rust_policy_is_never_built_in_a_folder_that_others_share() {
    let _turn = turn_at_cargo();
    let (folder, shared) = (new_policy("rust"), TempDir::new().unwrap());
    let settings = ["CARGO_TARGET_DIR", "CARGO_BUILD_BUILD_DIR"].map(|name| (name, shared.path()));
    Finished::of(pointsman(folder.path(), "policy build").envs(settings), "").ok();
    assert_eq!(shared.path().read_dir().unwrap().count(), 0);
}

#[test]
fn python() {
    let attempt = "try:\n            open('/etc/hosts')\n        except OSError:\n            print('printed without a file', flush=True)\n        ";
    let folder = from_nothing_to_tested("python", "app.py", "WitWorld.audit = json", attempt);
    // The second time, the compiled code comes from the cache.
    assert!(!cli(folder.path(), "policy test").err.contains("compiling"));
}

#[test]
fn javascript() {
    from_nothing_to_tested(
        "js",
        "policy.js",
        "audit = JSON",
        "if (Date.now() > 1e12 && Math.random() >= 0) console.log('printed without a file');",
    );
}

#[test]
fn c() {
    from_nothing_to_tested(
        "c",
        "policy.c",
        "policy_string_free(settings)",
        "int puts(const char *), open(const char *, int, ...); if (open(\"/etc/hosts\", 0x04000000) < 0) puts(\"printed without a file\");",
    );
}

#[test]
fn go() {
    // Its bindings are written by hand, so each is tried.
    let calls = r#"if m := pointsman.Members("main"); len(m) == 2 && m[1].Key == "r1" && m[1].Ready && !m[1].Primary && *m[1].LagMs == 0 && m[1].Weight == 1 &&
        pointsman.Label("main", "x") == nil && pointsman.Attribute("x") == nil && pointsman.SQL() == "" && pointsman.NowMs() > 1e12 { println("printed without a file") }
    "#;
    let folder = from_nothing_to_tested("go", "policy.go", "return json.Unmarshal", calls);
    // Enough for the garbage collector to run.
    assert_has(cli(folder.path(), "policy bench --decisions 400000 --json").ok(), r#""failures":0"#);
    // A damaged file in the cache is not trusted.
    let cached = folder.path().join(".pointsman/cache").read_dir().unwrap().next().unwrap().unwrap().path();
    let mut code = std::fs::read(&cached).unwrap();
    std::fs::write(folder.path().join("native.wasm"), &code).unwrap();
    code[5000] ^= 1;
    std::fs::write(cached, code).unwrap();
    let again = cli(folder.path(), "policy test");
    assert_has(&again.err, "compiling a policy");
    again.ok();
    std::fs::rename(folder.path().join("native.wasm"), folder.path().join("policy.wasm")).unwrap();
    assert_has(cli(folder.path(), "policy test").err, "it is native code, which is never accepted");
}

/// `tests/tools.sh` runs the manual's lines, so the tests above show that they give working toolchains.
#[test]
fn a_missing_toolchain_is_named_with_the_manual_s_line_to_install_it() {
    let manual = std::fs::read_to_string(root().join("docs/policies.md")).unwrap();
    for language in ["rust", "python", "js", "c", "go"] {
        let row = manual.lines().find(|line| line.starts_with(&format!("| `{language}` |"))).unwrap();
        let install = row.split('`').find(|part| part.contains(" install ") || part.starts_with("rustup ")).unwrap();
        let folder = new_policy(language);
        let built = Finished::of(pointsman(folder.path(), "policy build").env("PATH", ""), "");
        assert_eq!(built.status, 1);
        assert_has(built.err, &format!(" {install}\n"));
        assert_eq!(cli(folder.path(), "policy new .").status, 2, "nothing is overwritten");
    }
}

#[test]
fn dev_shows_what_a_save_changed_and_native_code_decides_as_the_sandbox_does() {
    let _turn = turn_at_cargo();
    let reports = ["", "--wasm"].map(|mode| {
        let folder = new_policy("rust");
        let mut dev = Running::start(pointsman(folder.path(), &format!("policy dev {mode}")).stderr(std::process::Stdio::null()));
        let mut report = || {
            let mut lines = vec![dev.line()];
            while !lines.last().unwrap().contains("Waiting") {
                lines.push(dev.line());
            }
            lines.concat().split(", in ").next().unwrap().to_owned()
        };
        assert_eq!(report(), "0 decisions changed; 15 passed, 0 failed");
        let source = folder.path().join("src/lib.rs");
        edit(&source, "Ok(standard(", "Ok(standard)(");
        assert_has(report(), "cargo failed");
        // A reason made of everything that the host tells a policy.
        let told = r#"Ok(Choice { reason: format!("{query:?} {} {:?} {:?} {}", host.sql(), host.tables(), host.members("main"), host.default_key()), ..standard(query, host) })"#;
        edit(&source, "Ok(standard)(query, host))", told);
        let changed = report();
        assert_eq!(folder.path().join("policy.wasm").exists(), mode == "--wasm");
        changed
    });
    assert_has(&reports[0], "changed  line 1: a read goes to a replica\n           r1 (default)  →  r1 (Query");
    assert_eq!(reports[0], reports[1]);
}

#[test]
fn the_committed_built_ins_are_fresh_and_decide_as_rebuilt_ones_do() {
    let _turn = turn_at_cargo();
    Finished::of(std::process::Command::new(root().join("policies/build-builtins")).arg("--check"), "").ok();
    for name in ["standard", "rules", "shard"] {
        let (source, committed) = (root().join("policies").join(name), TempDir::new().unwrap());
        std::fs::copy(root().join(format!("host/builtins/{name}.wasm")), committed.path().join("policy.wasm")).unwrap();
        cli(&source, "policy build").ok();
        for module in [&*source, committed.path()] {
            assert_has(
                Finished::of(pointsman(&source, "policy test --cases cases.jsonl -c pointsman.toml").arg(module), "")
                    .ok(),
                " passed, 0 failed",
            );
        }
    }
}
