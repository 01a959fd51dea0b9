//! Lists what scripts can depend on, by using it: commands, flags, routes, JSON fields and metrics.

use std::collections::BTreeSet;
use std::path::Path;

use crate::support::*;

const SOURCES: &str = "default = 'main'\nfleet = 'main'\n[sources.main]\nurl = 'URL'\n[sources.r1]\nurl = 'URL'\n\
    replica_of = 'main'\n[sources.acme]\nurl = 'URL'\ntenant = 'acme'\n";

pub(super) async fn list() -> BTreeSet<String> {
    let (cluster, folder, api) = (Cluster::shared(Engine::Postgres), TempDir::new().unwrap(), Api(free_port()));
    let sources = SOURCES.replace("URL", &cluster.primary.url(&cluster.database("")));
    save(&folder.path().join("pointsman.toml"), sources.clone() + &api.section());
    // `sql` is a host of its own, and cannot listen on the same port.
    save(&folder.path().join("sql.toml"), sources.replace("fleet = 'main'", "state_dir = 'sql'"));
    let router = Router::from_file(folder.path().join("pointsman.toml")).await.unwrap();

    let mut surface = Surface::default();
    surface.command(folder.path(), "");
    surface.routes(api);
    surface.replies(api, &router).await;
    surface.printed(folder.path());
    router.close().await;
    surface.0
}

#[derive(Default)]
struct Surface(BTreeSet<String>);

impl Surface {
    /// A command with its flags, their values and variables, and its subcommands.
    fn command(&mut self, folder: &Path, command: &str) {
        let (help, name) = (cli(folder, &format!("{command} --help")).ok(), format!("pointsman{command}"));
        let flags = help.lines().filter(|line| line.trim_start().starts_with('-')).flat_map(|line| {
            line.split([' ', ',']).filter(|word| !word.is_empty()).take_while(|word| word.starts_with('-'))
        });
        self.0.extend(flags.map(|flag| format!("flag {name} {flag}")));
        let words = help.split_whitespace().collect::<Vec<_>>().join(" ");
        for (kind, start, end) in [("value", "[possible values: ", ']'), ("variable", "[env: ", '=')] {
            let listed = words.split(start).skip(1).flat_map(|rest| rest.split([end, ']']).next().unwrap().split(", "));
            self.0.extend(listed.map(|one| format!("{kind} {name} {one}")));
        }
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
        for inner in listed.filter_map(|line| line[2..].split(' ').next()).filter(|name| !["", "help"].contains(name)) {
            self.command(folder, &format!("{command} {inner}"));
        }
    }

    /// `admin`'s tests show that the document lists just the routes that there are.
    fn routes(&mut self, api: Api) {
        let document = api.ok("GET /openapi.json", "");
        for (path, methods) in document["paths"].as_object().unwrap() {
            for (method, operation) in methods.as_object().unwrap().iter().filter(|(name, _)| *name != "parameters") {
                let route = format!("route {} {path}", method.to_uppercase());
                let parameters = operation["parameters"].as_array().into_iter().flatten().map(|parameter| {
                    parameter["$ref"].as_str().map_or(parameter, |place| document.pointer(&place[1..]).unwrap())
                });
                self.0.extend(parameters.map(|parameter| format!("{route}?{}", parameter["name"].as_str().unwrap())));
                self.0.insert(route);
            }
        }
    }

    async fn replies(&mut self, api: Api, router: &Router) {
        let to_acme = br#"{"rules": [{"group": "acme"}]}"#;
        let source = br#"{"url": "sqlite::memory:"}"#;
        let uploaded = Guest::on_caller("(return (call $source (i32.const 64) (i32.const 4)))");
        api.ok("PUT /v1/policies/settings", to_acme);
        for (route, body) in [
            ("PUT /v1/sources/extra", &source[..]),
            ("POST /v1/sources/extra/test", source),
            ("POST /v1/sources/extra/pause", b""),
            ("POST /v1/sources/extra/resume", b""),
            ("POST /v1/sources/main/default", b""),
            ("DELETE /v1/sources/missing", b""),
            ("POST /v1/reload", b""),
            ("POST /v1/explain", br#"{"sql": "select * from t"}"#),
            ("POST /v1/policies?mode=shadow", &uploaded),
            ("GET /v1/sources", b""),
            ("GET /v1/audit", b""),
        ] {
            self.fields(route, &api.call(route, body).1);
        }
        run(router, &fresh().with_caller("x"), "select 1").await.unwrap();
        eventually("the status has a difference and a host", || async {
            let status = router.policies().status().await;
            !status.hosts.is_empty() && !status.shadow.unwrap().examples.is_empty()
        })
        .await;
        self.fields("GET /v1/policies", &api.ok("GET /v1/policies", ""));
        let metrics = api.ok("GET /metrics", "");
        let families = metrics.as_str().unwrap().lines().filter_map(|line| line.strip_prefix("# TYPE "));
        self.0.extend(families.map(|family| format!("metric {family}")));
    }

    fn printed(&mut self, folder: &Path) {
        let request = json!({"sql": "select 1 from pg_class limit 1", "tenant": "acme", "use": "acme", "caller": "a::b",
            "attrs": {"k": "v"}, "session": "s", "name": "a case", "expect": {"source": "acme"}});
        save(&folder.join("cases.jsonl"), request.to_string());
        save(&folder.join("policy.wasm"), Guest::named("bench"));
        for (command, rest) in [
            ("check --json", "--connect"),
            ("policy list --json", "-c pointsman.toml"),
            ("policy bench --json", "--decisions 10"),
            ("explain --jsonl", ""),
            ("sql --jsonl", "-c sql.toml"),
        ] {
            let printed = Finished::of(&mut pointsman(folder, &format!("{command} {rest}")), format!("{request}\n?\n"));
            for answer in serde_json::Deserializer::from_str(&printed.ok()).into_iter() {
                self.fields(command, &answer.unwrap());
            }
        }
    }

    /// Each field by its path. A type is left out, since most fields can be null.
    fn fields(&mut self, path: &str, value: &Value) {
        match value {
            Value::Array(items) => items.iter().for_each(|item| self.fields(&format!("{path}[]"), item)),
            Value::Object(fields) => {
                for (name, value) in fields {
                    self.0.insert(format!("field {path} .{name}"));
                    if name != "settings" {
                        self.fields(&format!("{path} .{name}"), value);
                    }
                }
            }
            _ => {}
        }
    }
}
