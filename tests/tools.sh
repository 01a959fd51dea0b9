# shellcheck shell=bash
# Installs what the tests and benchmarks need, where it is missing. Source it from the top folder.
#
# Servers and browsers come from apt, which needs root or sudo. Python's and Node's tools go into
# the project's own folders.

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
PATH=$target/python/bin:$target/npm/bin:$PWD/tests/browser/node_modules/.bin:$PATH:/usr/sbin

# Each argument is PROGRAM:PACKAGE, where PROGRAM may also be a pattern for a path.
need_packages() {
  local pair missing=() sudo=()
  for pair in "$@"; do
    command -v "${pair%%:*}" >/dev/null || compgen -G "${pair%%:*}" | grep -q ^/ || missing+=("${pair#*:}")
  done
  [[ ${#missing[@]} -eq 0 ]] && return
  if ! command -v apt-get >/dev/null; then
    echo "Install these, and run this again: ${missing[*]}" >&2
    return 1
  fi
  [[ $EUID -eq 0 ]] || sudo=(sudo)
  "${sudo[@]}" apt-get update -qq
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

need_servers() {
  need_packages '/usr/lib/postgresql/*/bin/initdb:postgresql' mariadbd:mariadb-server pgrep:procps openssl:openssl
}

need_python_tools() {
  cmp -s tests/requirements.txt "$target/python/installed.txt" && return
  python3 -c 'import ensurepip' 2>/dev/null || need_packages ensurepip:python3-venv
  python3 -m venv "$target/python"
  "$target/python/bin/pip" install --quiet --requirement tests/requirements.txt
  cp tests/requirements.txt "$target/python/installed.txt"
}

need_node_tools() {
  cmp -s tests/browser/package.json tests/browser/node_modules/installed.json && return
  need_packages node:nodejs npm:npm
  npm install --prefix tests/browser --no-package-lock --no-audit --no-fund --silent
  cp tests/browser/package.json tests/browser/node_modules/installed.json
}

# Prints the commands in the manual's table of languages that match this pattern.
manual_says() {
  grep -E '^\| .(rust|python|js|c|go). \|' docs/policies.md | tr '\140' '\n' | grep -E "^$1"
}

# By the manual's own lines, so that the tests fail if those stop working.
need_policy_toolchains() {
  need_python_tools
  need_node_tools
  local lines
  lines=$(manual_says '(pip|npm) install ')
  if [[ ! -f $target/python/toolchains.txt || $(<"$target/python/toolchains.txt") != "$lines" ]]; then
    PIP_QUIET=1 npm_config_loglevel=error npm_config_prefix=$target/npm bash -ec "$lines"
    echo "$lines" >"$target/python/toolchains.txt"
  fi
  [[ -d $(rustc --print target-libdir --target wasm32-unknown-unknown) || -d /usr/lib/rustlib/src/rust/library ]] && return
  # Without the target, `pointsman policy build` makes it from the source that Debian's compiler has.
  timeout 120 bash -c "$(manual_says 'rustup ')" 2>/dev/null ||
    need_packages /usr/bin/rustc:rustc-web /usr/bin/cargo:cargo-web /usr/lib/rustlib/src/rust/library:rust-web-src
}
