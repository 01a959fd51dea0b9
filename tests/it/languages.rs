//! Policies in each language, built by their real toolchains.

use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::support::*;

pub(crate) fn new_policy(language: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    cli(folder.path(), &format!("policy new . --lang {language}")).ok();
    if language == "rust" {
        share_target(folder.path());
    }
    folder
}

pub(crate) fn share_target(policy: &Path) {
    let built = root().join("policies/target");
    std::fs::create_dir_all(&built).unwrap();
    std::os::unix::fs::symlink(built, policy.join("target")).unwrap();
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

/// The template is the example in `policies/`, with the cases that all share. Each addition goes
/// before some text of it. One makes it print, and try to open a file.
fn from_nothing_to_tested(language: &str, file: &str, additions: &[(&str, &str)]) -> TempDir {
    let folder = new_policy(language);
    assert_eq!(
        std::fs::read(folder.path().join(file)).unwrap(),
        std::fs::read(root().join("policies/examples").join(language).join(file)).unwrap()
    );
    assert_has(cli(folder.path(), "policy test").err, "run `pointsman policy build");
    additions
        .iter()
        .for_each(|(before, addition)| edit(&folder.path().join(file), before, &format!("{addition}{before}")));
    cli(folder.path(), "policy build").ok();
    let tested = cli(folder.path(), "policy test");
    assert_has(&tested.err, "INFO printed without a file");
    assert_has(tested.ok(), "18 passed, 0 failed");
    folder
}

/// For a policy that answers a query from the caller `probe` with these as its reason, in this order: the
/// values of `t.k`, its known values, whether it sets an unknown one, whether `t` may change, `a` in the
/// map `m`, and the single value of `t.k`. It also prefers `zone=a`, allows a lag of 30 s, and limits the time to 500 ms.
fn assert_reaches_keys_maps_and_preferences(folder: &Path) {
    let config = folder.join("pointsman.toml");
    std::fs::write(&config, std::fs::read_to_string(&config).unwrap() + "[sql]\nkeys.k = 'integer'\n").unwrap();
    let case = |sql: &str, entry: Value, reason: &str| {
        let expect = json!({ "reason": reason, "prefer": ["zone=a"], "max_lag_ms": 30_000, "timeout_ms": 500 });
        json!({ "sql": sql, "params": [8], "caller": "probe", "maps": { "m": entry }, "expect": expect }).to_string()
    };
    let cases = [
        case("select * from t where k in (7, $1)", json!({ "a": "b" }), "7,8 7,8 false false b -"),
        case("delete from t where k = $1", json!({}), "8 8 false true - 8"),
        case("update t set k = n where k = 7", json!({}), "- 7 true true - -"),
    ];
    std::fs::write(folder.join("probe.jsonl"), cases.join("\n")).unwrap();
    assert_has(cli(folder, "policy test --cases probe.jsonl").ok(), "3 passed");
}

#[test]
fn rust() {
    let _turn = turn_at_cargo();
    let folder = from_nothing_to_tested(
        "rust",
        "src/lib.rs",
        &[(
            "let is_shared",
            r#"if std::fs::read("/etc/hosts").is_err() { host.log("printed without a file"); }
        if query.caller.is_some() {
            host.prefer("zone", "a");
            host.allow_lag(std::time::Duration::from_secs(30));
            host.limit_time(std::time::Duration::from_millis(500));
            let (all, known) = (host.values("t", "k").map_or("-".into(), |all| all.join(",")), host.known_values("t", "k").join(","));
            let found = host.lookup("m", "a").unwrap_or("-".into());
            return Ok(Choice::group("main", format!("{all} {known} {} {} {found} {}", host.sets_unknown_value("t", "k"), host.may_change("t"), host.single_value("s|t", "k").unwrap_or("-".into()))));
        }"#,
        )],
    );
    assert_reaches_keys_maps_and_preferences(folder.path());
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
    let probe = r#"if query.caller:
            host.prefer("zone", "a"), host.allow_lag(30000), host.limit_time(500)
            told = [",".join(host.values("t", "k") or "-"), ",".join(host.known_values("t", "k")), host.sets_unknown_value("t", "k"), host.may_change("t"), host.lookup("m", "a") or "-", host.single_value("s|t", "k") or "-"]
            return group("main", " ".join(map(str, told)).lower())
        "#;
    let folder =
        from_nothing_to_tested("python", "app.py", &[("WitWorld.audit = json", attempt), ("is_shared = ", probe)]);
    assert_reaches_keys_maps_and_preferences(folder.path());
    // The second time, the compiled code comes from the cache.
    assert!(!cli(folder.path(), "policy test").err.contains("compiling"));
}

#[test]
fn javascript_and_typescript() {
    let probe = r#"if (query.caller === "mistake") query.caller.no.such;
        if (query.caller === "random") return group("main", `${Math.random()}`);
        if (query.caller !== undefined) {
            host.prefer("zone", "a"), host.allowLag(30000), host.limitTime(500);
            const told = [host.values("t", "k"), host.knownValues("t", "k"), host.setsUnknownValue("t", "k"), host.mayChange("t"), host.lookup("m", "a"), host.singleValue("s|t", "k")];
            return group("main", told.map((value) => (value === undefined ? "-" : `${value}`)).join(" "));
        }"#;
    let additions = [
        ("let audit", "import * as host from 'pointsman:policy/host@1.0.0';"),
        (
            "audit = JSON",
            "if (Date.now() > 1e12 && host.members('main')[0].lagMs === undefined) console.log('printed without', 'a file');",
        ),
        ("const isShared", probe),
    ];
    for (language, file) in [("js", "policy.js"), ("ts", "policy.ts")] {
        let folder = from_nothing_to_tested(language, file, &additions);
        assert_reaches_keys_maps_and_preferences(folder.path());
        assert!(folder.path().join("policy.wasm").metadata().unwrap().len() < 3_000_000);
        let mistaken = cli(folder.path(), "explain --caller mistake select").err;
        assert_has(&mistaken, "error: policy-failed: the policy failed in `route`");
        assert_has(mistaken.lines().last().unwrap(), "TypeError: cannot read property 'such' of undefined");
        let draw = || cli(folder.path(), "explain --caller random select").ok();
        assert_ne!(draw(), draw());
        edit(&folder.path().join("pointsman.toml"), "audit = \"audit\"", "audit = 7");
        assert_has(cli(folder.path(), "check").err, "it refuses its settings: `audit` must be the key of a source");
    }
}

#[test]
fn a_javascript_folder_of_the_first_release_keeps_its_web_apis() {
    let folder = new_policy("js");
    std::fs::copy(
        root().join("tests/it/cases/releases/bfb83d1/policy/policy.wit"),
        folder.path().join("wit/policy.wit"),
    )
    .unwrap();
    let source = "export function configure() {}
        export const route = () => ({ target: { tag: 'group', val: new URL('db://main').host }, reason: '' });";
    std::fs::write(folder.path().join("policy.js"), source).unwrap();
    let built = cli(folder.path(), "policy build");
    assert_has(&built.err, "it is built on StarlingMonkey");
    built.ok();
    assert_has(cli(folder.path(), "explain delete").ok(), "source  main");
}

#[test]
fn c() {
    let attempt = "int puts(const char *), open(const char *, int, ...); if (open(\"/etc/hosts\", 0x04000000) < 0) puts(\"printed without a file\");";
    from_nothing_to_tested("c", "policy.c", &[("policy_string_free(settings)", attempt)]);
}

/// By the page's own commands.
#[test]
fn zig_needs_only_the_page_on_other_languages() {
    let (folder, page) =
        (TempDir::new().unwrap(), std::fs::read_to_string(root().join("docs/other-languages.md")).unwrap());
    for file in ["policy.zig", "cases.jsonl", "pointsman.toml"] {
        std::fs::copy(root().join("policies/examples/zig").join(file), folder.path().join(file)).unwrap();
    }
    let block = |language: &str| page.split(&format!("```{language}\n")).nth(1).unwrap().split("```").next().unwrap();
    let mut out = String::new();
    for line in block("sh").lines() {
        out = match line.split_once(' ').unwrap() {
            ("zig", arguments) => {
                let mut zig = std::process::Command::new("python-zig");
                Finished::of(zig.args(arguments.split(' ')).current_dir(folder.path()), "").ok()
            }
            (_, arguments) => cli(folder.path(), arguments).ok(),
        };
    }
    assert_has(out, "18 passed, 0 failed");
    assert_has(cli(folder.path(), "policy bench --decisions 20000 --json").ok(), r#""failures":0"#);
    assert_has(cli(folder.path(), "policy wrap policy.wasm").err, "is a component already");

    // The page's list has each function of the WIT, and wrapping checks each signature.
    let wit = std::fs::read_to_string(root().join("wit/policy.wit")).unwrap();
    assert_eq!(
        block("wat").matches("(import ").count(),
        wit.matches(": func(").count() - wit.matches(" export ").count()
    );
    let wrap = |module: String| {
        std::fs::write(folder.path().join("module.wat"), module.replace("\"host\"", "\"pointsman:policy/host@1.0.0\""))
            .unwrap();
        cli(folder.path(), "policy wrap module.wat -o wrapped.wasm")
    };
    wrap(block("wat").into()).ok();
    assert_has(wrap(block("wat").replace("(result i64)", "(result i32)")).err, "now-ms");
    assert_has(wrap(block("wat").replace("\"route\"", "\"choose\"").replace("cabi_post_route", "other")).err, "route");
}

#[test]
fn go() {
    // Its bindings are written by hand, so each is tried.
    let calls = r#"if m := pointsman.Members("main"); len(m) == 2 && m[1].Key == "r1" && m[1].Ready && !m[1].Primary && *m[1].LagMs == 0 && m[1].Weight == 1 &&
        pointsman.Label("main", "x") == nil && pointsman.Attribute("x") == nil && pointsman.SQL() == "" && pointsman.NowMs() > 1e12 { println("printed without a file") }
    "#;
    let probe = r#"if query.Caller != nil {
        pointsman.Prefer("zone", "a"); pointsman.AllowLag(30000); pointsman.LimitTime(500)
        all, found, flag := "-", "-", map[bool]string{true: " true", false: " false"}
        if values := pointsman.Values("t", "k"); values != nil { all = strings.Join(values, ",") }
        if value := pointsman.Lookup("m", "a"); value != nil { found = *value }
        if value := pointsman.SingleValue("s|t", "k"); value != nil { found += " " + *value } else { found += " -" }
        known := strings.Join(pointsman.KnownValues("t", "k"), ",")
        return pointsman.Group("main", all+" "+known+flag[pointsman.SetsUnknownValue("t", "k")]+flag[pointsman.MayChange("t")]+" "+found), nil
    }
    "#;
    let additions =
        [("return json.Unmarshal", calls), ("if query.Hint == nil", probe), ("\"errors\"", "\"strings\"\n")];
    let folder = from_nothing_to_tested("go", "policy.go", &additions);
    assert_reaches_keys_maps_and_preferences(folder.path());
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
    for language in ["rust", "python", "js", "ts", "c", "go"] {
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
        assert_eq!(report(), "0 decisions changed; 18 passed, 0 failed");
        let source = folder.path().join("src/lib.rs");
        edit(&source, "Ok(standard(", "Ok(standard)(");
        assert_has(report(), "cargo failed");
        // A reason made of everything that the host tells a policy.
        let told = r#"Ok(Choice { reason: format!("{query:?} {} {:?} {:?} {} {}", host.sql(), host.tables(), host.members("main"), host.default_key(), host.may_change("orders")), ..standard(query, host) })"#;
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
